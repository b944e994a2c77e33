"""Finds the cases in tests/contract/pthread, and builds and runs them in each way in.

The programs are written with pthread's names. harness.h, beside them, says how to add a case.
"""

import re
from typing import NamedTuple

from support import CC, INCLUDE, LINK_SHARED, LOCK_NAME, PRELOAD, STRICT, TESTS, run

SOURCES = TESTS / "contract/pthread"


class Way(NamedTuple):
    build: str
    preloaded: bool


WAYS = {
    "glibc": Way("plain", preloaded=False),  # a check of the test itself
    "preload": Way("plain", preloaded=True),
    "rebuilt": Way("rebuilt", preloaded=False),
    "renamed": Way("renamed", preloaded=False),
    "rebuilt_and_preload": Way("rebuilt", preloaded=True),
    "renamed_and_preload": Way("renamed", preloaded=True),
}
GROUPS = {
    "all": ["glibc", "preload", "rebuilt", "renamed"],
    "ours": ["preload", "rebuilt", "renamed"],
    "linked": ["rebuilt", "renamed"],
    "mixed": ["rebuilt_and_preload", "renamed_and_preload"],
    "by_name": [],
}

CASE = re.compile(r"^CASE(?:_IN)?\((?:([\w |]+),\s+)?(\w+)\)", re.MULTILINE)
LOCK_CONSTANT = re.compile(
    r"\bPTHREAD_(?=MUTEX|COND|RWLOCK|BARRIER|ONCE|PROCESS|PRIO|RECURSIVE|ERRORCHECK|ADAPTIVE)"
)


def find_cases():
    """Yields (program, case, way) for everything that is to be run."""
    for source in sorted(SOURCES.glob("*.c")):
        text = source.read_text()
        found = CASE.findall(text)
        assert 0 < len(found) == text.count("\nCASE"), f"cannot read the cases of {source}"
        for groups, case in found:
            for group in (groups or "all").lower().split(" | "):
                for way in GROUPS.get(group, [group]):
                    yield source.stem, case, way


def rename(text):
    return LOCK_CONSTANT.sub("RLOCK_", LOCK_NAME.sub("rlock_", text))


class Builder:
    def __init__(self, folder):
        self.folder = folder
        self.renamed = folder / "renamed"
        self.renamed.mkdir()
        for source in SOURCES.glob("*.[ch]"):
            (self.renamed / source.name).write_text(rename(source.read_text()))

    def library(self, name):
        """tests/contract/pthread/lib/NAME.c as a shared library that knows nothing of rlock."""
        library = self.folder / f"lib{name}.so"
        if not library.exists():
            run([*CC, *STRICT, "-shared", "-fPIC", SOURCES / "lib" / f"{name}.c", "-o", library])
        return library

    def program(self, name, build):
        program = self.folder / f"{name}-{build}"
        if not program.exists():
            source = f"{name}.c"
            arguments = {
                "plain": [SOURCES / source],
                "rebuilt": ["-include", "rlock_pthread.h", SOURCES / source, *LINK_SHARED],
                "renamed": ["-DRENAMED_SOURCE", self.renamed / source, *LINK_SHARED],
            }[build]
            # Bound at start, so that no case meets the loader in the middle of a lock call.
            linking = ["-rdynamic", "-Wl,-z,now", "-ldl"]
            run([*CC, *STRICT, f"-I{INCLUDE}", *arguments, *linking, "-o", program])
        return program

    def run(self, name, case, way, **env):
        """Runs one case, and returns its output."""
        if WAYS[way].preloaded:
            env["LD_PRELOAD"] = PRELOAD
        source = (SOURCES / f"{name}.c").read_text()
        if "PLAIN_PROGRAM" in source:
            env["PLAIN_PROGRAM"] = self.program(name, "plain")
        if "PLAIN_LIBRARY" in source:
            env["PLAIN_LIBRARY"] = self.library("plain")
        return run([self.program(name, WAYS[way].build), case], env=env, timeout=30)
