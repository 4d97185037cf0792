# Trains on from the shipped "compact", on larger patches than restorer.yaml. Give each such run its own data.seed.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  kind: compact
  weights: compact
  objective: restorer
  loss: rmse
  sigma_max: 0.2
  denoising_weight: 0.6
  grey_fraction: 0.3
  warmup: 30
  decay_steps: 2400
  learning_rates: {network: 4.0e-4, guide: 2.0e-3}
data:
  train: [BSD400, CID22, GB82]
  patch_size: 120
  batch_size: 3
  patches_per_image: 1
  validation_crop: 72
  seed: 4
trainer:
  default_root_dir: runs/restorer-continued
  max_steps: 3700
  val_check_interval: 500
  limit_val_batches: 12
  gradient_clip_val: 0.05
