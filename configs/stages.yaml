# V1C with a checkpoint every 100 steps, for evaluate/training-stage.yaml.
data:
  train: [BSD400]
  patch_size: 48
  validation_crop: 128
checkpoint:
  every_n_steps: 100
  keep_all: true
trainer:
  default_root_dir: runs/stages
  max_steps: 1000
evaluation:
  images: CBSD10
  black_box: {name: compact}
  solver: {name: pgd, gamma: 2.1, sigma: 8/255}
  problem: {kernel: "motion:2", noise: 0.02}
  crop: 64
  iterations: 100
