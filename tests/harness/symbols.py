"""The names that a binary imports or exports, and those that a header declares."""

import re

from commands import run

LOCK_NAME = re.compile(r"\bpthread_(?=mutex|cond|rwlock|spin|barrier|once)")


def imported_symbols(binary):
    """The names that an object or program leaves to others, without their versions."""
    return {line.split()[-1].split("@")[0] for line in run(["nm", "-u", binary]).splitlines()}


def exported_symbols(library):
    """The functions and data that a library offers, without their versions."""
    table = "--extern-only" if str(library).endswith(".a") else "--dynamic"
    rows = [line.split() for line in run(["nm", table, "--defined-only", library]).splitlines()]
    return {row[2].split("@")[0] for row in rows if len(row) == 3 and row[1] not in "AV"}


def declared_functions(header):
    """The public functions of a copy of rlock.h."""
    names = re.findall(r"^\w[\w ]*?[ *]\**(\w+)\(", header.read_text(), re.MULTILINE)
    return {name for name in names if "private" not in name.lower()}
