"""The napari plugin: a reader, and a panel on the job that `costa restore` runs."""
