"""Where results go: into memory, or block by block onto disk."""
