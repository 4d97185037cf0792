"""A kind of network that stored files may hold."""
