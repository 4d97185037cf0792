# The paper's V2B. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    channels: [12, 24, 128]
    sizes: [3, 3, 6]
    rescaling: layer
    unit_step: true
    activation: spline
    noise_scaling: true
    noise_map: false
trainer:
  default_root_dir: runs/variants/v2b
  max_steps: 100000
evaluation:
  images: CBSD10
