"""Makes one check of those of pytest-xdist's workers.

Each worker has its own copy of a lock that one process would have made once. A *key* is what those
copies have in common, so that the controller can find a cycle whose steps were made in two workers.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

Json = dict[str, Any]

LISTS = ("findings", "hangs", "misuses")


def fault(finding: Json) -> tuple[str, frozenset[tuple[str, int]]]:
    """The kind, and the lines of each call: the same for a finding from one test to the next."""
    parts = finding.get("steps") or finding.get("threads") or [finding]
    uses = (part.get(key) for part in parts for key in ("held", "then", "waits_for", "at"))
    frames = (frame for use in uses if use for frame in use["stack"])
    return finding["kind"], frozenset((frame["file"], frame["line"]) for frame in frames)


def _place(origin: list[Json], test_files: Collection[str] = ()) -> Iterator[tuple[str, int]]:
    """The lines that made a lock, without the callers that depend on which test ran first."""
    for depth, frame in enumerate(origin[1:]):
        in_pytest = frame["library"] and frame["module"].startswith("_pytest")
        if depth > 0 and (in_pytest or frame["file"] in test_files):
            return
        yield frame["file"], frame["line"]
        if frame["function"] == "<module>":
            return


def _key(lock: Json, test_files: Collection[str]) -> str | None:
    if not lock["is_own"]:
        return None
    if lock["birth"]:
        return repr((lock["birth"], lock["origin"][:1], *_place(lock["origin"])))
    return lock["name"] or repr([*_place(lock["origin"], test_files)])


def with_keys(orders: str, test_files: Collection[str]) -> str:
    """In a worker: gives a key to each of its locks that other workers may have too."""
    data = json.loads(orders)
    keys = [_key(lock, test_files) for lock in data["locks"]]
    counts = Counter(keys)
    for lock, key in zip(data["locks"], keys, strict=True):
        # What a test made counts only as a singleton: it is still there, and no other is like it.
        is_lasting = lock["birth"] or lock["is_alive"]
        lock["key"] = key if is_lasting and counts[key] == 1 else None
    return json.dumps(data)


def joined_orders(workers: Sequence[str]) -> str:
    """The orders of all workers, with one lock for each key."""
    locks: list[Json] = []
    stacks: list[object] = []
    requests: list[Json] = []
    indices: dict[object, int] = {}
    for number, worker in enumerate(map(json.loads, workers)):
        own = []
        for lock in worker["locks"]:
            own.append(indices.setdefault(lock["key"] or object(), len(locks)))
            if own[-1] == len(locks):
                locks.append(lock)
        for request in worker["requests"]:
            uses = [(own[lock], access, len(stacks) + at) for lock, access, at in request["uses"]]
            thread = request["thread"] and f"{number} {request['thread']}"
            requests.append({"thread": thread, "uses": uses})
        stacks += worker["stacks"]
    return json.dumps({"locks": locks, "stacks": stacks, "requests": requests})


def joined_check(checks: Sequence[Json]) -> Json:
    """One check with the findings and the gaps of all."""
    joined: Json = {}
    for name in LISTS:
        # The first check has every worker's cycles already.
        faults = {fault(finding): finding for check in checks[::-1] for finding in check[name]}
        joined[name] = list(faults.values())
    gaps = {(gap["name"], gap["reason"]): gap for check in checks for gap in check["gaps"]}
    limits = [gap["reason"] for gap in gaps.values() if not gap["accepted"]]
    unused = set.intersection(*(set(check["unused_suppressions"]) for check in checks))
    return joined | {
        "gaps": list(gaps.values()),
        "limits": limits,
        "complete": not limits,
        "suppressed": max(check["suppressed"] for check in checks),
        "unused_suppressions": [it for it in checks[0]["unused_suppressions"] if it in unused],
    }
