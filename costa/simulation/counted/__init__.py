"""What microscopes and telescopes see, made from random numbers alone. Volumes are (D, H, W), and D may be 1."""
