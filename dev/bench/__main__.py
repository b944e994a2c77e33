"""Measures rlock beside its peers. The status is 1 if a run hangs or gives a wrong result.

`simulated`, as the first word, runs the locks on simulated machines, and has its own --help.
"""

import argparse
import importlib.util
import os
import random
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from . import (
    calibration,
    checker,
    classic,
    diagnostics,
    footprint,
    host,
    programs,
    publish,
    python,
    run_cases,
    saved,
)
from .cases import SETTINGS, SYNTAX, WORKLOAD_NAMES, Case, parse_case, sweep
from .groups import GROUPS
from .locks import CALL, LOCKS, OURS, PEERS, REFERENCES, Lock, another_build
from .process import RunError
from .section import Options, Report, matches
from .simulated import main as simulated

# To add a section, list its `run` here. It returns None when the options choose none of its rows.
SECTIONS: dict[str, Callable[[Options], Report | None]] = {
    **{name: partial(run_cases.run, name) for name in GROUPS},
    "programs": programs.run,
    "footprint": footprint.run,
    "calibration": calibration.run,
    "diagnostics": diagnostics.run,
    "checker": checker.run,
    "classic": classic.run,
    "python": python.run,
}
USUAL = [*GROUPS, "programs"]
ALIASES = {
    "grid": ["work", "empty", "victim", "queues"],
    "wide": ["longest", "bursts", "pools", "waiters", "crowded", "rwlock", "barrier"],
    "primitives": ["sem-c11", "toolkit"],
    # These two add the cases of `cases.sweep`.
    "sweep": [],
    "scaling": [],
}


def _case(text: str) -> Case:
    try:
        return parse_case(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text}: {error}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python3 -m dev.bench", description=__doc__)
    add, many = parser.add_argument, partial(parser.add_argument, action="append", default=[])
    names = partial(str.split, sep=",")
    sets = "; ".join(f"{name} is {', '.join(parts)}" for name, parts in ALIASES.items() if parts)
    add(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"{', '.join(SECTIONS)} (default: up to programs); {sets}; "
        "sweep, or scaling, doubles the threads up to four for each CPU",
    )
    many(
        "--only",
        metavar="PATTERN",
        help="rows whose name contains this, or matches this glob; `drawn` is the random cases",
    )
    many(
        "--case",
        "--cell",
        type=_case,
        metavar=SYNTAX,
        help=f"run this case; workloads: {WORKLOAD_NAMES}; settings: {', '.join(SETTINGS)}",
    )
    add("--peers", type=names, metavar="A,B", help=f"of {', '.join(PEERS)} (default: all)")
    add("--locks", type=names, metavar="A,B", help="exactly these peers and other contenders")
    many(
        "--also",
        metavar="NAME[=FOLDER]",
        help=f"add one of {', '.join(REFERENCES)}; or, as NAME and NAME-preload, "
        "the build of rlock in a prefix, a checkout or a build folder",
    )
    many("--env", metavar="NAME:VARIABLE=VALUE", help="for a contender, and its NAME-preload")
    add("--rounds", type=int, help="rounds to take the median of (cases: 5, programs: 12)")
    add("--seconds", type=float, help="length of one run of a case (0.04 to 1, by group)")
    add("--seed", type=int, help="of the cases that are drawn at random (default: a new one)")
    add("--draws", type=int, metavar="N", help="cases to draw in each group that draws any")
    add(
        "--cores",
        type=names,
        default=[],
        metavar="near,far",
        help="measure on CPUs that share a cache (near), that do not (far), or both "
        "(default: whichever the host gives)",
    )
    add(
        "--max-wait",
        type=float,
        metavar="SECONDS",
        help="longest wait for a noisy host to calm down, or for --cores (default: 120)",
    )
    add("--one-cpu", action="store_true", help="pin everything to one CPU")
    add("--json", type=Path, metavar="FILE", help="also write every sample here")
    add(
        "--chart",
        type=Path,
        metavar="FILE.svg",
        help="also draw the programs, or else the cases; needs matplotlib",
    )
    many("--from", dest="sources", type=Path, metavar="FILE", help="show saved runs; or a folder's")
    add("--publish", action="store_true", help="write the results, chart and tables in the docs")
    add("--demo", action="store_true", help="a short comparison with glibc alone")
    parser.epilog = "--only, --case, --also, --env and --from can be repeated."
    return parser


def _contenders(args: argparse.Namespace) -> dict[str, Lock]:
    known = dict(LOCKS)
    usual = [*(["glibc"] if args.demo else args.peers or PEERS), *OURS, *CALL]
    for text in args.also:
        name, has_folder, folder = text.partition("=")
        if has_folder and (name in known or not re.fullmatch(r"[\w.+-]+(?<!preload)", name)):
            raise ValueError(f"--also {text}: choose another name")
        builds = another_build(name, Path(folder).expanduser()) if has_folder else {}
        known |= builds
        usual += builds or [name]
        if args.locks and not set(args.locks) & set(builds or [name]):
            args.locks += builds or [name]
    chosen = args.locks or usual
    for name in chosen:
        if name not in known:
            raise ValueError(f"{name!r} is not one of {', '.join(known)}")
    for text in args.env:
        match = re.fullmatch(r"([^:]+):(\w+)=(.*)", text, re.S)
        names = {match[1], f"{match[1]}-preload"}.intersection(chosen) if match else set()
        if not match or not names:
            raise ValueError(f"--env {text}: expected NAME:VARIABLE=VALUE, for a lock that runs")
        for name in names:
            known[name] = replace(known[name], env={**known[name].env, match[2]: match[3]})
    return {name: lock for name, lock in known.items() if name in chosen}


def _check(args: argparse.Namespace) -> None:
    for name in args.sections:
        if name not in SECTIONS | ALIASES:
            raise ValueError(f"the section {name!r} is not one of {', '.join(SECTIONS | ALIASES)}")
    limits = {"rounds": (1, 10_000), "seconds": (0.001, 600), "max_wait": (0, 86400)}
    for option, (least, most) in (limits | {"draws": (0, 1000)}).items():
        if getattr(args, option) is not None and not least <= getattr(args, option) <= most:
            raise ValueError(f"--{option.replace('_', '-')} must be from {least} to {most}")
    if not set(args.cores) <= set(host.DISTANCES):
        raise ValueError("--cores takes near, far or near,far")
    for path in filter(None, [args.json, args.chart]):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"cannot write {path}")
    if args.chart and args.chart.suffix != ".svg":
        raise ValueError("the name for --chart must end in .svg")
    if args.chart and args.sections and not set(args.sections) & {*GROUPS, *ALIASES, "programs"}:
        raise ValueError("--chart needs the programs, or a group of cases")
    if (args.chart or args.publish) and not importlib.util.find_spec("matplotlib"):
        raise ValueError("--chart and --publish need matplotlib, which `make bench` sets up")
    choices = args.case or args.locks or args.peers or args.also or args.env or args.demo
    if args.sources and (choices or args.json):
        raise ValueError("--from cannot be used with --json, --demo, or a choice of cases or locks")
    if args.publish and (choices or args.sections or args.only or args.one_cpu):
        raise ValueError("--publish takes a whole run, with the usual locks")
    if args.locks and args.peers:
        raise ValueError("give --locks or --peers, not both")


def _sections(args: argparse.Namespace) -> list[str]:
    named = [part for name in args.sections for part in ALIASES.get(name, [name])]
    usual = publish.SECTIONS if args.publish else USUAL
    return list(dict.fromkeys(named if args.sections else usual))


def _measure(args: argparse.Namespace, locks: dict[str, Lock]) -> saved.Run:
    if args.one_cpu:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    swept = sweep(len(os.sched_getaffinity(0))) if {"sweep", "scaling"} & {*args.sections} else []
    cases = [*(case for case in swept if matches(case.name, args.only or ["*"])), *args.case]
    max_wait = args.max_wait if args.max_wait is not None else 0 if args.demo else 120
    options = Options(
        only=args.only,
        cases=cases,
        standard=bool(args.only) or not args.case,
        locks=locks,
        rounds=args.rounds,
        seconds=args.seconds,
        seed=random.randrange(100_000) if args.seed is None else args.seed,
        draws=args.draws,
        distances=args.cores or (host.DISTANCES if args.publish else ()),
        guard=host.StealGuard(max_wait),
    )
    named, reports = _sections(args), {}
    for name in ["demo"] if args.demo else dict.fromkeys([*named, *(it.group for it in cases)]):
        # A group that was not named runs only for the extra cases that belong to it.
        own = options if args.demo or name in named else replace(options, standard=False)
        if report := (run_cases.demo if args.demo else SECTIONS[name])(own):
            reports[name] = report
            print(saved.section_text(name, report), end="\n\n", flush=True)
    return saved.Run(host.describe(), options.guard.summary(), reports)


def main() -> int:
    if sys.argv[1:2] == ["simulated"]:
        return simulated(sys.argv[2:])
    parser = _parser()
    args = parser.parse_args()
    try:
        _check(args)
        locks = _contenders(args)
    except ValueError as error:
        parser.error(str(error))

    if args.sources:
        run = saved.load(args.sources).narrowed(args.sections and _sections(args), args.only)
        print(run.markdown())
    else:
        run = _measure(args, locks)
        if not run.sections:
            parser.error("the options choose no row; names look like mutex-8-100ns-1us")
        print(run.footer())
    if args.json:
        saved.save(args.json, run)
    if args.publish:
        publish.check_complete(run)
    if args.chart or args.publish:
        from . import chart  # nothing else needs matplotlib

        picture = chart.draw(run)
        if args.publish:
            publish.write(run, picture)
        if args.chart:
            args.chart.write_text(picture)
    return int(not args.sources and any(it.results.failures for it in run.sections.values()))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (RunError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
