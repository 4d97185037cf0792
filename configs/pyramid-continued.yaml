# Trains on from the shipped "compact", on two processes; or give the export of pyramid.yaml as model.weights.
# Give each such run its own data.seed. docs/data.md says how to get the scans.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  weights: compact
  objective: everything
  objective_options:
    scans: ["chest100[:80]", mri/head.nii.gz]
  loss: log
  sigma_max: 0.2
  denoising_weight: 0.6
  grey_fraction: 0.3
  warmup: 60
  decay_steps: 9000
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
  max_steps: 20000
  val_check_interval: 1000
  limit_val_batches: 6
  gradient_clip_val: 1.0
