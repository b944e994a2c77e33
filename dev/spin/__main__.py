"""Compares Spin with the search. The status is 1 if they ever differ."""

import argparse
import shutil
import sys

from . import locks, programs

parser = argparse.ArgumentParser(prog="python -m dev.spin", description=__doc__)
parser.add_argument("--only", choices=["locks", "programs"], help="run one of the two checks")
parser.add_argument("--programs", type=int, default=100, help="how many random programs")
parser.add_argument("--seed", type=int, default=0, help="the seed of the random programs")
options = parser.parse_args()
if not shutil.which("spin"):
    sys.exit("this check needs the model checker `spin` on the PATH")

differences = 0
if options.only != "programs":
    differences += locks.compare()
if options.only != "locks":
    differences += programs.compare(options.programs, options.seed)
sys.exit(int(differences > 0))
