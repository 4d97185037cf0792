"""Solving one block: the anchor, our network, and any other black box."""
