"""What a blurred image tells of its own noise, and of the pixels that cannot be trusted."""
