# Trains on from the pyramid's weights so far, on two processes. Give each such run its own data.seed.
# The rate is constant, so a run can be stopped anywhere. docs/data.md says how to get the scans.
model:
  weights: weights/pyramid.safetensors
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
  batch_size: 16
  patches_per_image: 2
  validation_crop: 72
  seed: 1
trainer:
  default_root_dir: runs/pyramid-continued
  devices: 2
  max_steps: 10000
  val_check_interval: 1000
  limit_val_batches: 6
  gradient_clip_val: 1.0
