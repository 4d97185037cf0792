# The equal small budget of the ablation.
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
