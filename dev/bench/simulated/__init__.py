"""Runs rlock's locks beside their references on simulated machines."""

import argparse
import json
import os
import random
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from . import curves, publish, summary, tables, validation
from .cases import (
    DRAWN,
    DRAWS,
    EVERY_MACHINE,
    SYNTAX,
    WORKLOADS,
    cases,
    draw_cases,
    parse_workload,
    usual_runs,
)
from .simulator import ROOT, Results, build, simulate_all


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(text.split(",")))


def _counts(text: str) -> list[int]:
    if not all(word.isdecimal() and 1 <= int(word) <= 128 for word in _names(text)):
        raise argparse.ArgumentTypeError("expected numbers from 1 to 128, with commas between")
    return [int(word) for word in _names(text)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python3 -m dev.bench simulated", description=__doc__)
    add = parser.add_argument
    add("--only", action="append", metavar="SUBSTRING", help="of a workload's name; repeatable")
    add("--workload", action="append", type=parse_workload, metavar=SYNTAX, help="repeatable")
    add(
        "--machines",
        type=_names,
        default=EVERY_MACHINE,
        metavar="A,B",
        help=", ".join(EVERY_MACHINE),
    )
    add("--cores", type=_counts, default=[], metavar="N,M")
    add("--per-core", type=_counts, default=[], metavar="N,M", help="threads for each core")
    add("--locks", type=_names, metavar="A,B", help="default: all but classic-* and folly-*")
    add("--seed", type=int, default=1)
    add("--draws", type=int, default=DRAWS, metavar="N", help=f"random cases in {DRAWN}")
    add("--draw-seed", type=int, default=random.randrange(100_000), help="default: a new one")
    add("--length", type=float, default=1, metavar="FACTOR", help="scales every run")
    add("--details", action="store_true", help=f"also show {', '.join(tables.DETAILS.values())}")
    add("--summary", action="store_true", help="show only the summary")
    add("--json", type=Path, metavar="FILE", help="also write every figure here")
    jobs = parser.add_subparsers(dest="job", title="other jobs, which take none of the above")
    jobs.add_parser("published", help="compare the model with published figures")
    jobs.add_parser("curves", help=f"rewrite {curves.FILE}")
    jobs.add_parser("publish", help="run all of this, and write the figures into the docs")
    return parser


def _save(path: Path, seed: int, results: Results) -> None:
    runs = [
        {**asdict(case), "lock": lock, **figures}
        for case, locks in results.items()
        for lock, figures in locks.items()
    ]
    path.write_text(json.dumps({"version": 1, "simulated": True, "seed": seed, "runs": runs}))


def _compare(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if not 0.01 <= args.length <= 1000:
        parser.error("--length must be from 0.01 to 1000")
    if not 0 <= args.draws <= 1000:
        parser.error("--draws must be from 0 to 1000")
    if not 0 <= args.seed < 2**64:
        parser.error("--seed must be from 0 to 2^64 - 1")
    if not set(args.machines) <= set(EVERY_MACHINE):
        parser.error(f"the machines are {', '.join(EVERY_MACHINE)}")
    if args.json and (args.json.is_dir() or not os.access(args.json.parent, os.W_OK)):
        parser.error(f"cannot write {args.json}")
    catalogue = build()
    known = dict.fromkeys(lock for locks in catalogue.values() for lock in locks)
    if not set(args.locks or []) <= set(known):
        parser.error(f"the locks are {', '.join(known)}")

    sections = {
        workload.name: list(cases(workload, args.machines, args.cores, args.per_core))
        for workload in args.workload or WORKLOADS
    }
    if not (args.workload or args.cores or args.per_core):
        sections[DRAWN] = list(draw_cases(args.draw_seed, args.draws, args.machines))
    results: Results = {}
    for name, grid in sections.items():
        if not grid or not any(part in name for part in args.only or [""]):
            continue
        locks = catalogue[grid[0].workload.kind]
        named = [(case, lock) for case in grid for lock in locks if lock in (args.locks or [])]
        found = simulate_all(
            named if args.locks else usual_runs(grid, locks), args.seed, args.length
        )
        results |= found
        if found and not args.summary:
            print(f"## {name}\n\n{tables.of_cases(found, tables.FIGURES)}\n", flush=True)
        if found and args.details:
            print(tables.of_cases(found, tables.DETAILS), end="\n\n", flush=True)
    if not results:
        parser.error(f"the options choose no run; workloads look like {WORKLOADS[1].name}")
    print(f"## Simulated summary, seed {args.seed}\n\n{summary.of_results(results)}")
    if any(case.is_drawn for case in results):
        print(f"\n{summary.seed_note(args.draw_seed)}")
    if args.json:
        _save(args.json, args.seed, results)


def main(arguments: Sequence[str]) -> int:
    parser = _parser()
    args = parser.parse_args(arguments)
    if args.job and arguments[0] != args.job:
        parser.error(f"{args.job} takes no option before it")
    if args.job == "published":
        build()
        print(validation.report().text)
    elif args.job == "curves":
        (ROOT / curves.FILE).write_text(curves.as_csv(build()))
    elif args.job == "publish":
        publish.write(build(), args.draw_seed)
    else:
        _compare(parser, args)
    return 0
