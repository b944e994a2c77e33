"""Loads rlock's support into gdb: `source` this file, or let gdb's auto-load find a link to it."""

import os
import runpy

# gdb runs all scripts in one namespace, where glibc's printers would share names with ours.
runpy.run_path(os.path.join(os.path.dirname(os.path.realpath(__file__)), "gdb_locks.py"))
