# Fine-tunes the restorer for tomography from 16 views over 120°, with the truth. docs/data.md says how to get chest100.
model:
  weights: compact
  physics:
    class_path: deepinv.physics.Tomography
    init_args:
      angles: [0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80, 88, 96, 104, 112, 120]
      img_width: 64
      normalize: true
  noise: 0.003
  tabulate: true
  loss: rmse
  grey_fraction: 1
  sigmas: []
  warmup: 5
  learning_rates: {network: 7.0e-4, guide: 1.0e-2}
data:
  train: ["chest100[:80]"]
  validation: "chest100[80:85]"
  test: "chest100[85:]"
  resize: 64
  patch_size: 64
  patches_per_image: 1
  batch_size: 4
trainer:
  default_root_dir: runs/tomography
  max_steps: 60
  val_check_interval: 20
  gradient_clip_val: 0.05
