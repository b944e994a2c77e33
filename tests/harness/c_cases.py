"""Finds, builds and runs the C cases in tests/contract. pthread/harness.h says how to add one.

A "way" is how a program that is written with pthread's names reaches rlock.
"""

import re
from typing import NamedTuple

import pytest
from commands import run
from compiler import CC, REBUILT, build_once, make_once
from paths import LIB, PRELOAD, TESTS
from symbols import LOCK_NAME

SOURCES = TESTS / "contract/pthread"
TOOLKIT = TESTS / "contract/toolkit"


class Way(NamedTuple):
    form: str  # see Builder.program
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


def find_toolkit_cases():
    """Yields (program, flags, case). The cases above `#ifndef SPIN` run again with -DSPIN."""
    for source in sorted(TOOLKIT.glob("*.c")):
        text = source.read_text()
        for _, case in CASE.findall(text):
            yield source.stem, (), case
        both, has_variant, _ = text.partition("#ifndef SPIN")
        for _, case in CASE.findall(both if has_variant else ""):
            yield source.stem, ("-DSPIN",), case


def skip_marks(name, left_out):
    """`left_out` maps each reason to parts of the names of the cases that it applies to."""
    return [
        pytest.mark.skip(reason=why)
        for why, parts in left_out.items()
        if any(part in name for part in parts)
    ]


def rename(text):
    """Replaces pthread's names for locks with rlock's."""
    return LOCK_CONSTANT.sub("RLOCK_", LOCK_NAME.sub("rlock_", text))


class Builder:
    """Compiles each program at most once in each form, into a folder that workers share."""

    def __init__(self, folder, compiler=CC, lib=LIB):
        folder.mkdir(exist_ok=True)
        self.folder, self.compiler, self.renamed = folder, compiler, folder / "renamed"
        self.link = [f"-L{lib}", f"-Wl,-rpath,{lib}", "-lrlock"]
        make_once(self.renamed, self.write_renamed_sources)

    def write_renamed_sources(self):
        self.renamed.mkdir()
        for source in SOURCES.glob("*.[ch]"):
            (self.renamed / source.name).write_text(rename(source.read_text()))

    def program(self, name, form, *flags):
        source = f"{name}.c"
        inputs = {
            "plain": [SOURCES / source],
            "rebuilt": [*REBUILT, SOURCES / source, *self.link],
            "renamed": ["-DRENAMED_SOURCE", self.renamed / source, *self.link],
            "toolkit": [TOOLKIT / source, *self.link],
        }[form]
        # Bound at start, so that no case enters the loader in the middle of a lock call.
        linking = ["-rdynamic", "-Wl,-z,now", "-ldl"]
        output = self.folder / "-".join([name, form, *flags])
        return build_once(output, *flags, *inputs, *linking, compiler=self.compiler)

    def companions(self, name):
        """The variables by which a program finds the code without rlock that it runs or loads."""
        text, variables = (SOURCES / f"{name}.c").read_text(), {}
        if "PLAIN_PROGRAM" in text:
            variables["PLAIN_PROGRAM"] = self.program(name, "plain")
        if "PLAIN_LIBRARY" in text:
            arguments = [self.folder / "libplain.so", "-shared", "-fPIC", SOURCES / "lib/plain.c"]
            variables["PLAIN_LIBRARY"] = build_once(*arguments, compiler=self.compiler)
        return variables

    def run(self, name, case, way, **env):
        """Runs one case, and returns its output."""
        form, preloaded = WAYS[way]
        env |= self.companions(name) | {"LD_PRELOAD": PRELOAD if preloaded else None}
        return run([self.program(name, form), case], env=env)
