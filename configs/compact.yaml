# The second stage of "compact-1": through its restoration schedule. Run compact-denoising.yaml first.
model:
  weights: runs/compact-denoising/last.ckpt
  objective: schedule
  loss: rmse
  sigma_max: 0.22
  denoising_weight: 0.3
  grey_fraction: 0.1
  warmup: 30
  learning_rates: {network: 7.0e-4, guide: 6.0e-3}
data:
  train: [BSD400]
  patch_size: 48
  batch_size: 4
  validation_crop: 72
  seed: 1
trainer:
  default_root_dir: runs/compact
  precision: bf16-mixed
  max_steps: 4000
  val_check_interval: 4000
  gradient_clip_val: 0.2
