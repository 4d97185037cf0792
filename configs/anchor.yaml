# The first stage of the shipped "anchor", trained through its fixed point.
model:
  contractive:
    channels: [48]
    sizes: [5]
    rescaling: exact
    activation: odd_spline
    knots: 41
    sigma_max: 0.2
    zero_mean: true
    start: dct
    centre: 0.45
    guide_groups: 12
  objective: fixed_point
  loss: rmse
  sigma_max: 0.15
  denoising_weight: 0.1
  grey_fraction: 0.1
  warmup: 50
  learning_rates: {filters: 2.0e-3, activation: 1.0e-3, guide: 2.0e-3}
data:
  train: [BSD400]
  patch_size: 48
  batch_size: 6
  validation_crop: 72
trainer:
  default_root_dir: runs/anchor
  val_check_interval: 5000
  max_steps: 5000
  gradient_clip_val: 0.05
evaluation:
  images: CBSD10
  black_box: {name: compact}
  solver: {name: pgd, gamma: 2.1, sigma: 8/255}
  problem: {kernel: "motion:2", noise: 0.02}
  crop: 96
  iterations: 150
  every_n_steps: 2500
