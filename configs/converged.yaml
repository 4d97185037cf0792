# Fine-tunes a black box through `converge`: DnCNN inside PGD, on random motion blur. Any name or network may stand here.
model:
  denoiser: dncnn
  objective: converged
  objective_options:
    solver: {name: pgd, gamma: 1.9}
  physics:
    class_path: deepinv.physics.generator.MotionBlurGenerator
    init_args: {psf_size: [15, 15]}
  noise: 0.02
  loss: rmse
  sigmas: []
  warmup: 5
  learning_rates: {network: 1.0e-4}
data:
  train: [BSD400]
  validation: "BSD32[:4]"
  patch_size: 32
  batch_size: 2
  patches_per_image: 1
  validation_crop: 32
trainer:
  default_root_dir: runs/converged
  max_steps: 100
  val_check_interval: 50
  gradient_clip_val: 0.05
