"""A file for each format. `format.py` says what one is, and `table.py` lists them."""
