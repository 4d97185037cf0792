# The paper's V1D. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    unit_step: true
    activation: spline
    noise_scaling: true
    noise_map: true
trainer:
  default_root_dir: runs/variants/v1d
  max_steps: 100000
evaluation:
  images: CBSD10
