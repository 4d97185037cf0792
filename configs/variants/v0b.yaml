# The paper's V0B. Add a budget-*.yaml with a second --config to choose how long it trains.
model:
  contractive:
    unit_step: true
    activation: relu
    noise_scaling: true
    noise_map: false
trainer:
  default_root_dir: runs/variants/v0b
  max_steps: 100000
evaluation:
  images: CBSD10
