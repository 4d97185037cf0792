"""From parallel-beam projections to slices."""
