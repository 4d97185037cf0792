# The equal small budget of the ablation.
model:
  # At the paper's rate, ν would still be far from its goal when so short a run ends.
  learning_rates: {noise_scaling: 5.0e-2}
data:
  train: [BSD400]
  patch_size: 32
  batch_size: 8
trainer:
  max_steps: 3000
  limit_val_batches: 0
  logger: false
evaluation:
  crop: 48
  iterations: 50
