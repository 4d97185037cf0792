"""The network of the default restorer."""
