"""What a user brings to training: batches, a network, a physics and a loss."""
