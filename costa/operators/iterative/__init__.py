"""Solves that need only products with A and its adjoint."""
