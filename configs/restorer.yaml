# The shipped "compact-1", trained through its schedule on problems like users'. Run compact.yaml first.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  kind: compact
  grow_from: runs/compact/last.ckpt
  compact: {width: 64, outer_blocks: 2, inner_blocks: 4, steps: 5, memory: true, scale_free: true}
  objective: restorer
  loss: rmse
  sigma_max: 0.2
  denoising_weight: 0.6
  grey_fraction: 0.3
  warmup: 30
  decay_steps: 1500
  learning_rates: {network: 4.0e-4, guide: 3.0e-3}
data:
  train: [BSD400, CID22, GB82]
  patch_size: 90
  batch_size: 4
  patches_per_image: 1
  validation_crop: 72
  seed: 2
trainer:
  default_root_dir: runs/restorer
  max_steps: 25000
  val_check_interval: 500
  limit_val_batches: 12
  gradient_clip_val: 0.05
