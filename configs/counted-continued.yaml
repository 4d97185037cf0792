# Trains the shipped restorer for photon-limited images on, sized for two CPU cores. Give each run its own data.seed.
# Without bfloat16 instructions, trainer.precision 32-true is the faster.
model:
  weights: counted
  objective: counted
  warmup: 100
  decay_steps: 4000
  ema: 0.999
  learning_rates: {network: 1.4e-4, guide: 1.0e-3}
data:
  patch_size: 72
  batch_size: 2
  seed: 2
checkpoint:
  every_n_steps: 50
evaluation:
  images: null  # it is no denoiser, so there is no PnP to score
trainer:
  default_root_dir: runs/counted-continued
  precision: bf16-mixed
  max_steps: 6350
  val_check_interval: 6350
  # Every gradient is longer than this, so each step counts alike.
  gradient_clip_val: 1.0
