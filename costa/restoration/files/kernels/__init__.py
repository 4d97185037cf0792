"""From each `--kernel` to the kernel of each piece of a file."""
