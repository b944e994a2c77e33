"""The locks under test, and one run of one of them in one case."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from . import build, settings
from .cases import WORKLOADS, Case
from .process import Command, RunError, parse_report, run

Sample = dict[str, float]

HANG_SECONDS = 10
COLLIDING_IDS = 64
# The kinds of lock for which the workloads are compiled into a separate binary.
VARIANTS = ("sem", "spin", "small", "ticket", "c11")


@dataclass(frozen=True)
class Lock:
    build: Callable[..., Path]  # takes a variant, if it offers any
    offers: str = "mutex cond rwlock"  # a case runs if its `Workload.needs` is among these
    kind: str = "default"
    library: Path | None = None  # the build of rlock that the calls must reach
    preloaded: bool = False
    env: Mapping[str, str] = field(default_factory=dict)
    most_threads: int | None = None
    group: str = ""  # the only group of cases that it runs in

    def serves(self, case: Case) -> bool:
        has_room = self.most_threads is None or case.threads <= self.most_threads
        is_wanted = self.group in ("", case.group)
        return has_room and is_wanted and WORKLOADS[case.workload].needs in self.offers.split()

    def binary(self, case: Case) -> Path:
        if self.library:
            build.need_built(self.library)
        needs = WORKLOADS[case.workload].needs
        return self.build(needs) if needs in VARIANTS else self.build()


_PTHREAD_API = "mutex cond rwlock barrier kinds sem spin many_waiters"


def _linked(include: Path, lib: Path) -> Lock:
    return Lock(
        partial(build.linked, include, lib),
        f"{_PTHREAD_API} atomics small ticket",
        library=lib / "librlock.so",
    )


def _preloaded(lib: Path) -> Lock:
    return Lock(
        build.glibc, f"{_PTHREAD_API} c11", library=lib / build.PRELOAD.name, preloaded=True
    )


PEERS = {
    "glibc": Lock(build.glibc, f"{_PTHREAD_API} atomics c11 small"),
    "adaptive": Lock(build.glibc, "mutex cond", kind="adaptive"),
    "nsync": Lock(build.nsync),
    "abseil": Lock(build.abseil),
    "parking_lot": Lock(partial(build.rust, "parking_lot")),
    "usync": Lock(partial(build.rust, "usync")),  # its barrier serves for one phase only
    "std": Lock(partial(build.rust, "std", "-DHAS_BARRIER"), "mutex cond rwlock barrier"),
    "tbb": Lock(build.tbb),
    "webkit": Lock(build.webkit, "mutex cond"),
    "ck": Lock(build.ck, "spin small ticket"),
}
OURS = {"rlock": _linked(build.INCLUDE, build.LIB), "preload": _preloaded(build.LIB)}
# `rlock_mutex_call` in place of lock and unlock.
CALL = {
    "call": replace(
        OURS["rlock"], build=partial(build.linked, build.INCLUDE, build.LIB, "call"), group="call"
    )
}
# For comparison only: they never count as the best peer, and run only when they are named.
REFERENCES = {
    "mcs": Lock(build.classic, "mutex", kind="mcs"),
    "limit": Lock(build.limit, "mutex", most_threads=1),
}
LOCKS = PEERS | OURS | CALL | REFERENCES


def another_build(name: str, folder: Path) -> dict[str, Lock]:
    """`folder` is an installed prefix, a checkout, or a checkout's build folder."""
    folder = folder.resolve()
    places = [("include", "build/lib"), *((f"{'../' * up}include", "lib") for up in range(3))]
    for include, lib in places:
        if (folder / include / "rlock.h").exists() and (folder / lib / "librlock.so").exists():
            linked = _linked(folder / include, folder / lib)
            return {name: linked, f"{name}-preload": _preloaded(folder / lib)}
    raise ValueError(f"found no rlock.h and librlock.so in {folder}")


def calibrate() -> float:
    """Nanoseconds for one step of the work."""
    return float(parse_report(run([build.host(), "calibrate"], HANG_SECONDS))["ns_per_step"])


def measure(lock: Lock, binary: Path, case: Case, ns_per_step: float, seconds: float) -> Sample:
    workload = WORKLOADS[case.workload]
    arguments = [
        *(workload.native, workload.size),
        case.workload if workload.needs == "kinds" else lock.kind,
        0 if case.workload == "unthreaded" else case.threads,
        *(case.inside_ns, case.outside_ns, round(ns_per_step * 1000)),
        max(round(seconds * 1000), 1),
        COLLIDING_IDS if case.setting == "collide" else 1,
    ]
    command: Command = [binary, *map(str, arguments)]
    env = {"LD_PRELOAD": str(lock.library)} if lock.preloaded else {}
    # After the stop, each thread may still finish a burst of holds.
    draining = 60 * case.threads * (case.inside_ns + case.outside_ns) / 1e9
    with settings.applied(case.setting):
        report = parse_report(run(command, seconds + draining + HANG_SECONDS, {**env, **lock.env}))

    provider = report.pop("from", None)
    sample = {name: float(value) for name, value in report.items()}
    if lock.library and not lock.library.samefile(provider or binary):
        # An earlier build, added with --also, may leave these to libc.
        if lock in OURS.values() or not (lock.preloaded and workload.needs in ("sem", "c11")):
            raise RunError(f"the lock came from {provider}, not {lock.library}")
        sample["left_to_libc"] = 1
    if sample["ops"] == 0:
        raise RunError("no operation finished")
    wall = sample["wall_s"]
    sample["mops"] = sample["ops"] / wall / 1e6
    sample["cores"] = sample["cpu_s"] / wall
    sample["cpu_us"] = sample["cpu_s"] / sample["ops"] * 1e6
    sample["switches_per_ms"] = sample["switches"] / wall / 1e3
    if case.workload == "unlock":
        sample["timed_percent"] = sample["total_ms"] / 10 / wall / case.threads
    return sample
