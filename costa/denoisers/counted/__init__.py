"""The network of the restorer for counted light."""
