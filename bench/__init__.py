"""rlock's benchmark. Run `python3 -m bench --help` from the root of the repository."""
