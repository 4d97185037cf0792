# The paper's V0A. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    unit_step: true
    activation: relu
    noise_scaling: false
    noise_map: true
trainer:
  default_root_dir: runs/variants/v0a
  max_steps: 100000
evaluation:
  images: CBSD10
