# The pyramid network, from random weights, through its schedule on problems of every kind. Its rate is constant.
# docs/data.md says how to get the scans. With `scans: []`, photographs take their place.
model:
  kind: pyramid
  objective: everything
  objective_options:
    scans: ["chest100[:80]", mri/head.nii.gz]
  loss: log
  sigma_max: 0.2
  denoising_weight: 0.6
  grey_fraction: 0.3
  warmup: 60
  decay_steps: 0
  ema: 0.998
  learning_rates: {network: 1.0e-3, guide: 1.0e-3}
data:
  train: [BSD400, CID22, GB82]
  patch_size: 192
  batch_size: 8
  patches_per_image: 2
  validation_crop: 72
trainer:
  default_root_dir: runs/pyramid
  max_steps: 6000
  val_check_interval: 1000
  limit_val_batches: 12
  gradient_clip_val: 1.0
