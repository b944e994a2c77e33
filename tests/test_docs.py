"""The docs' C compiles and runs, their commands work, and their links lead somewhere.

python/tests/test_documents.py runs the Python.
"""

import os
import re

import pytest
from support import CC, INCLUDE, LINK_SHARED, RLOCK, ROOT, STRICT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What a fragment may take for granted.
FRAGMENT = """#include <rlock.h>
uint32_t ready = 1;
rlock_mutex_t mutex;
int main(void) {
%s
    return 0;
}
"""


def blocks(language):
    for page in PAGES:
        for text in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S):
            yield page, text


def commands(program):
    lines = [line.split(" # ")[0].strip() for _, text in blocks("sh") for line in text.splitlines()]
    # A line with square brackets or a capitalised PROGRAM is a synopsis.
    return sorted({x for x in lines if x.startswith(program) and not re.search(r"\[|PROGRAM", x)})


@pytest.mark.parametrize("text", [pytest.param(text, id=page.stem) for page, text in blocks("c")])
def test_c_snippet(tmp_path, text):
    (tmp_path / "snippet.c").write_text(text if "main(" in text else FRAGMENT % text)
    run([*CC, *STRICT, f"-I{INCLUDE}", "snippet.c", *LINK_SHARED], cwd=tmp_path)
    run([tmp_path / "a.out"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the ./program that the docs speak of, and a profile of it."""
    folder = tmp_path_factory.mktemp("docs")
    run([*CC, *STRICT, ROOT / "c-examples" / "old_code.c", "-o", folder / "program"])
    return folder


@pytest.mark.parametrize("command", commands("rlock "))
def test_rlock_command(folder, command):
    if command.startswith("rlock bench"):
        command = re.sub(r" --time \S+", "", command) + " --time 5ms"
    run(["sh", "-c", command], env={"PATH": f"{RLOCK.parent}:{os.environ['PATH']}"}, cwd=folder)


@pytest.mark.parametrize("command", commands("make "))
def test_make_target_exists(command):
    target = command.split()[1]
    assert re.search(rf"^{target} ", run(["make", "help"], cwd=ROOT), re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
