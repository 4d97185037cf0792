"""Training of the networks behind `--noise auto`."""
