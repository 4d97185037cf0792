# The restorer for photon-limited images, from scratch, which takes a GPU. It simulates its own scenes, and needs no data.
# The rate is constant until the last decay_steps, so a checkpoint from before then can go on to any max_steps.
model:
  kind: photon
  objective: counted
  warmup: 80
  decay_steps: 20000
  ema: 0.995
  learning_rates: {network: 1.0e-3, guide: 1.0e-3}
data:
  patch_size: 72
  batch_size: 12
evaluation:
  images: null  # it is no denoiser, so there is no PnP to score
trainer:
  default_root_dir: runs/counted
  precision: bf16-mixed
  max_steps: 30000
  val_check_interval: 2500
  gradient_clip_val: 1.0
