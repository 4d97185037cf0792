# One stage of training on, sized for a CPU. Give each stage its own data.seed, and the last one model.decay_steps.
# The rate is constant, so the averaged weights of any checkpoint can start the next stage.
# Without bfloat16 instructions, trainer.precision 32-true is the faster.
model:
  weights: weights/photon.safetensors
  objective: counted
  warmup: 100
  decay_steps: 0
  ema: 0.999
  learning_rates: {network: 1.0e-4, guide: 1.0e-3}
data:
  patch_size: 72
  batch_size: 1
  seed: 1
checkpoint:
  every_n_steps: 50
evaluation:
  images: null  # it is no denoiser, so there is no PnP to score
trainer:
  default_root_dir: runs/counted-continued
  precision: bf16-mixed
  max_steps: 11500
  val_check_interval: 500
  # Every gradient is longer than this, so each step counts alike.
  gradient_clip_val: 1.0
