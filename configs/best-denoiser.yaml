# Our best contractive configuration for denoising in one step.
model:
  contractive:
    channels: [80]
    sizes: [5]
    rescaling: exact
    unit_step: true
    activation: odd_spline
    knots: 21
    start: dct
    centre: 0.45
  # ν has far to go from its start. ψ must move slowly, or noise ratchets up the clamped slopes of its tails.
  learning_rates: {filters: 2.0e-3, activation: 1.0e-4, noise_scaling: 1.0e-1}
data:
  train: [BSD400]
  patch_size: 48
  batch_size: 16
  validation_crop: 128
trainer:
  default_root_dir: runs/best-denoiser
  val_check_interval: 1500
  max_steps: 1500
evaluation:
  images: CBSD10
  black_box: {name: compact}
  solver: {name: pgd, gamma: 2.1, sigma: 8/255}
  problem: {kernel: "motion:2", noise: 0.02}
  crop: 96
  iterations: 150
