# V1C in an hour or more on one core. The shipped "v1c" comes from this.
data:
  train: [BSD400]
  patch_size: 48
  batch_size: 16
  validation_crop: 128
trainer:
  default_root_dir: runs/v1c-hour
  val_check_interval: 22000
  accelerator: cpu
  max_steps: 88000
evaluation:
  images: CBSD10
  black_box: {name: compact}
  solver: {name: pgd, gamma: 2.05, sigma: 0.0314}
  problem: {kernel: kernels/levin_8.npy, noise: 0.02}
  crop: 48
  iterations: 150
