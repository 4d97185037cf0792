# A search over V1C's learning rates, for `wandb sweep`. It is W&B's format, and no config for `costa sweep`.
project: costa
method: bayes
run_cap: 30
metric: {name: pnp/stabilized_final_psnr, goal: maximize}
command:
  - ${env}
  - costa
  - fit
  - --config=variants/v1c
  - --config=variants/budget-cpu
  - --trainer.logger=true
  - --trainer.default_root_dir=runs/wandb-sweep
  - ${args}
parameters:
  model.learning_rates.filters: {distribution: log_uniform_values, min: 0.0005, max: 0.02}
  model.learning_rates.activation: {distribution: log_uniform_values, min: 0.00005, max: 0.002}
  model.learning_rates.noise_scaling: {distribution: log_uniform_values, min: 0.005, max: 0.2}
