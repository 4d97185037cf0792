# The paper's V3C. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    channels: [12, 24, 128]
    sizes: [3, 3, 6]
    rescaling: single
    unit_step: true
    activation: spline
    noise_scaling: true
    noise_map: false
trainer:
  default_root_dir: runs/variants/v3c
  max_steps: 100000
evaluation:
  images: CBSD10
