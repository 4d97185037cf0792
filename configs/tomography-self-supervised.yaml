# The same fine-tuning as tomography.yaml from y alone: each slice is measured once, and the losses never see it.
# Recorruption scores what the views measure, and equivariance to rotation what lies between them.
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
  loss:
    - class_path: deepinv.loss.R2RLoss
    - class_path: deepinv.loss.EILoss
      init_args:
        transform: {class_path: deepinv.transform.Rotate, init_args: {interpolation_mode: bilinear}}
        no_grad: true
        weight: 1.0
  grey_fraction: 1
  sigmas: []
  warmup: 5
  learning_rates: {network: 5.0e-4, guide: 5.0e-3}
data:
  train: ["chest100[:80]"]
  validation: "chest100[80:85]"
  test: "chest100[85:]"
  resize: 64
  patch_size: 64
  patches_per_image: 1
  augment: false
  batch_size: 2
trainer:
  default_root_dir: runs/tomography-self-supervised
  max_steps: 60
  val_check_interval: 20
  gradient_clip_val: 0.05
