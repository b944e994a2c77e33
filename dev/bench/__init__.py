"""rlock's benchmark. Run `python3 -m dev.bench --help` from the root of the repository."""
