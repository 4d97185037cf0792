# The paper's V2A. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    channels: [12, 24, 128]
    sizes: [3, 5, 5]
    rescaling: layer
    unit_step: true
    activation: spline
    noise_scaling: true
    noise_map: true
trainer:
  default_root_dir: runs/variants/v2a
  max_steps: 100000
evaluation:
  images: CBSD10
