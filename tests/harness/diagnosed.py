"""How tests build a program of tests/diagnostics, run it under `rlock`, and read the report."""

import functools
import json
import os
import resource
import subprocess
from dataclasses import dataclass

import pytest
from support import CC, INCLUDE, LINK_SHARED, LINK_STATIC, RLOCK, STRICT, TESTS, run

SOURCES = TESTS / "diagnostics/programs"
REBUILT = ["-include", "rlock_pthread.h"]
WAYS = {
    "preloaded": [],
    "shared": [*REBUILT, *LINK_SHARED],
    "static": [*REBUILT, *LINK_STATIC],
    "fully_static": [*REBUILT, *LINK_STATIC, "-static"],
    "stripped": ["-s"],
    "header_shared": LINK_SHARED,
    "header_static": LINK_STATIC,
}
FINDINGS = 66
MEMORY_LIMIT_KIB = 64 * 1024  # as in docs/reference/diagnostics.md
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagnostics")

    @functools.cache
    def build(name, way="preloaded"):
        output, source = folder / f"{name}-{way}", SOURCES / f"{name}.c"
        run([*CC, *STRICT, "-g", f"-I{INCLUDE}", source, *WAYS[way], "-o", output])
        return output

    return build


def no_core():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def rlock(*words, **options):
    options = {"capture_output": True, "text": True, "preexec_fn": no_core, **options}
    return subprocess.run([RLOCK, *words], timeout=60, check=False, **options)


@dataclass
class Outcome:
    status: int
    output: str
    text: str
    report: dict

    @property
    def locks(self):
        return self.report["profile"]["locks"]

    @property
    def findings(self):
        """Each as its kind, and the sorted names of its held locks."""
        return [
            (finding["kind"], *sorted(step["held"]["lock"]["name"] for step in finding["steps"]))
            for finding in self.report["check"]["findings"]
        ]


def diagnose_in(folder, flags, *command, **options):
    saved = folder / "report.json"
    words = ["run", *flags.split(), "--json", saved, "--", *command]
    done = rlock(*words, cwd=folder, **options)
    assert saved.exists(), done.stderr
    report = json.loads(saved.read_text())
    assert report["recorded"]
    return Outcome(done.returncode, done.stdout, done.stderr, report)


@pytest.fixture
def diagnose(tmp_path):
    return functools.partial(diagnose_in, tmp_path)


def marked(source, mark):
    """The `file:line` of a marked line."""
    lines = (SOURCES / source).read_text().splitlines()
    [number] = [at for at, line in enumerate(lines, 1) if f"/* @{mark} */" in line]
    return f"{source}:{number}"


def place(stack):
    return f"{os.path.basename(stack[0]['file'])}:{stack[0]['line']}"


def functions(stack):
    return [frame["function"] for frame in stack]
