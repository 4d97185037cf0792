# The restorer for counted light. It simulates its own scenes, and needs no data.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  kind: counted
  objective: counted
  warmup: 50
  decay_steps: 6000
  ema: 0.997
  learning_rates: {network: 7.0e-4}
data:
  patch_size: 56
  batch_size: 1
trainer:
  default_root_dir: runs/counted
  precision: bf16-mixed
  max_steps: 10000
  val_check_interval: 2500
  gradient_clip_val: 1.0
