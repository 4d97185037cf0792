"""Runs the notebooks that are named, or all, and stores their outputs in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for file in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = NotebookClient(nbformat.read(file, 4), timeout=1200, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # warnings name paths of the machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, file)
