"""How tests build a program of tests/diagnostics, run it under `rlock`, and read the report."""

import json
import os
from dataclasses import dataclass

import pytest
from commands import run_unchecked
from compiler import LINK_SHARED, LINK_STATIC, REBUILT, build_once
from paths import RLOCK, TESTS

SOURCES = TESTS / "diagnostics/programs"
WAYS = {
    "preloaded": [],
    "shared": [*REBUILT, *LINK_SHARED],
    "static": [*REBUILT, *LINK_STATIC],
    "fully_static": [*REBUILT, *LINK_STATIC, "-static"],
    "static_without_rlock": ["-static"],
    "stripped": ["-s"],
    "header_shared": LINK_SHARED,
    "header_static": LINK_STATIC,
}
FINDINGS = 66
MEMORY_LIMIT_KIB = 64 * 1024  # as in docs/reference/diagnostics.md
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="session")
def program(shared_tmp):
    """Gives the path of a program in SOURCES, built in one of the WAYS."""
    folder = shared_tmp / "diagnostics"
    folder.mkdir(exist_ok=True)

    def built(name, way="preloaded"):
        return build_once(folder / f"{name}-{way}", "-g", SOURCES / f"{name}.c", *WAYS[way])

    return built


def rlock(*words, **options):
    return run_unchecked([RLOCK, *words], **options)


@dataclass
class Outcome:
    status: int
    output: str  # the program's
    text: str  # rlock's report, on standard error
    report: dict

    @property
    def locks(self):
        return self.report["profile"]["locks"]

    @property
    def gaps(self):
        """The reason of each, by its name."""
        return {gap["name"]: gap["reason"] for gap in self.report["check"]["gaps"]}

    @property
    def findings(self):
        """Each as its kind, and the sorted names of its held locks."""
        return [
            (finding["kind"], *sorted(step["held"]["lock"]["name"] for step in finding["steps"]))
            for finding in self.report["check"]["findings"]
        ]


@pytest.fixture
def diagnose(tmp_path):
    """Runs a command under `rlock run FLAGS`, in tmp_path, and gives its Outcome."""

    def outcome(flags, *command, **options):
        saved = tmp_path / "report.json"
        done = rlock(
            "run", *flags.split(), "--json", saved, "--", *command, cwd=tmp_path, **options
        )
        assert saved.exists(), done.stderr
        report = json.loads(saved.read_text())
        assert report["recorded"]
        return Outcome(done.returncode, done.stdout, done.stderr, report)

    return outcome


def marked(source, mark):
    """The `file:line` of the line with the comment `@mark`."""
    lines = (SOURCES / source).read_text().splitlines()
    [number] = [at for at, line in enumerate(lines, 1) if f"/* @{mark} */" in line]
    return f"{source}:{number}"


def place(stack):
    """The `file:line` of the innermost frame."""
    return f"{os.path.basename(stack[0]['file'])}:{stack[0]['line']}"


def functions(stack):
    return [frame["function"] for frame in stack]
