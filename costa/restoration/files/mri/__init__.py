"""From k-space, as scanners and their tools store it, to images."""
