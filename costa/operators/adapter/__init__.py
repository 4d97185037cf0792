"""The one adapter for deepinv's physics."""
