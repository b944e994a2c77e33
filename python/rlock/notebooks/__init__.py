"""Notebooks that tour the package. `python -m rlock.notebooks [FOLDER]` makes a copy to work in."""
