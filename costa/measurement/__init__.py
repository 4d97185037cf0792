"""What was measured: y, its operator, its unit, its noise and its mask."""
