# Trains on from the shipped "compact-1", on larger patches than restorer.yaml. Give each such run its own data.seed.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  kind: compact
  compact: {width: 64, outer_blocks: 2, inner_blocks: 4, steps: 5, memory: true, scale_free: true}
  grow_from: compact-1
  objective: restorer
  loss: rmse
  sigma_max: 0.2
  denoising_weight: 0.2
  grey_fraction: 0.3
  warmup: 30
  decay_steps: 3170
  learning_rates: {network: 3.5e-4, guide: 1.5e-3}
data:
  train: [BSD400, CID22, GB82]
  patch_size: 120
  batch_size: 6
  patches_per_image: 1
  validation_crop: 72
  seed: 6
trainer:
  default_root_dir: runs/restorer-continued
  max_steps: 4220
  val_check_interval: 500
  limit_val_batches: 12
  gradient_clip_val: 0.05
