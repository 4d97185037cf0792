# The paper's V1C. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    unit_step: false
    activation: spline
    noise_scaling: true
    noise_map: false
trainer:
  default_root_dir: runs/variants/v1c
  max_steps: 100000
evaluation:
  images: CBSD10
