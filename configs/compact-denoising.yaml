# The first stage of "compact-1": Gaussian denoising. compact.yaml continues from it.
model:
  kind: compact
  loss: rmse
  sigma_max: 0.22
  grey_fraction: 0.1
  warmup: 100
data:
  train: [BSD400]
  patch_size: 48
  batch_size: 16
  validation_crop: 96
trainer:
  default_root_dir: runs/compact-denoising
  val_check_interval: 2500
  precision: bf16-mixed
  max_steps: 7500
  gradient_clip_val: 0.2
