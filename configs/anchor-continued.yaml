# Trains on from the shipped "anchor", on more images and larger patches than anchor.yaml.
model:
  weights: anchor
  objective: fixed_point
  loss: rmse
  sigma_max: 0.15
  denoising_weight: 0.1
  grey_fraction: 0.3
  warmup: 50
  decay_steps: 8100
  learning_rates: {filters: 1.0e-3, activation: 3.0e-4, guide: 1.5e-3}
data:
  train: [BSD400, CID22, GB82]
  patch_size: 72
  batch_size: 3
  patches_per_image: 1
  validation_crop: 72
  seed: 1
trainer:
  default_root_dir: runs/anchor-continued
  val_check_interval: 1000
  max_steps: 11600
  gradient_clip_val: 0.05
evaluation:
  images: CBSD10
  black_box: {name: compact}
  solver: {name: pgd, gamma: 2.1, sigma: 8/255}
  problem: {kernel: "motion:2", noise: 0.02}
  crop: 96
  iterations: 150
  every_n_steps: 5800
