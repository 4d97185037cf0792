# Trains on from the shipped "counted". Give each such run its own data.seed.
model:
  weights: counted
  objective: counted
  warmup: 100
  decay_steps: 12000
  ema: 0.997
  learning_rates: {network: 6.0e-4}
data:
  patch_size: 56
  batch_size: 1
  seed: 1
trainer:
  default_root_dir: runs/counted-continued
  max_steps: 15000
  val_check_interval: 3000
  gradient_clip_val: 1.0
