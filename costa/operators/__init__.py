"""Forward models: a file for each physics, behind one protocol."""
