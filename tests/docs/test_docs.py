"""The docs' C compiles and runs, their commands work, and their links lead somewhere.

python/tests/test_documents.py runs the Python.
"""

import os
import re
import sys

import pytest
from commands import need, run
from compiler import LINK_SHARED, build, need_toolchain
from paths import INCLUDE, LIB, RLOCK, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# test_recipes.py, test_hpp.py and test_gdb.py run the blocks of the others.
PAGES_RUN_HERE = [page for page in PAGES if page.stem not in ("recipes", "cxx", "gdb")]
RUNS_RLOCK = ("rlock ", "LD_PRELOAD=", "RLOCK_SPIN=")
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
    for page in PAGES_RUN_HERE:
        for text in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S):
            yield page, text


def commands(*programs):
    lines = {line.split(" # ")[0].strip() for _, text in blocks("sh") for line in text.splitlines()}
    return sorted(line for line in lines if line and line.startswith(programs))


def test_every_block_and_command_has_a_test():
    fences = [re.findall(r"^ *```(.*)", page.read_text(), re.M) for page in PAGES_RUN_HERE]
    # `text` is a program's output. test_tutorial.py runs `console` and `diff`, and
    # test_production.py checks `dockerfile` and `ini`.
    assert {language for found in fences for language in found[::2]} <= {
        "c",
        "console",
        "diff",
        "dockerfile",
        "ini",
        "python",
        "sh",
        "text",
    }
    # python/tests/test_documents.py runs the first two.
    assert commands("") == commands(
        "python -m rlock ", "pytest ", *RUNS_RLOCK, "cc ", "make ", "pip ", "cargo bench "
    )


@pytest.mark.parametrize("text", [pytest.param(text, id=page.stem) for page, text in blocks("c")])
def test_c_snippet(tmp_path, text):
    (tmp_path / "snippet.c").write_text(text if "main(" in text else FRAGMENT % text)
    run([build(tmp_path / "snippet", tmp_path / "snippet.c", *LINK_SHARED)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the program.c, ./program and Makefile that the docs speak of, and a profile in FILE."""
    folder = tmp_path_factory.mktemp("docs")
    (folder / "locks.supp").touch()
    (folder / "Makefile").write_text("test:\n\t./program\n")
    (folder / "program.c").write_text(next(text for _, text in blocks("c") if "main(" in text))
    build(folder / "program", ROOT / "c-examples/old_code.c")
    run([RLOCK, "run", "--profile", "--json", "FILE", "./program"], cwd=folder)
    return folder


def shell(command, folder):
    """Runs a command as if rlock were installed."""
    env = {"PATH": f"{RLOCK.parent}:{os.environ['PATH']}", "CPATH": INCLUDE}
    run(["sh", "-c", command], env=env | {"LIBRARY_PATH": LIB, "LD_RUN_PATH": LIB}, cwd=folder)


@pytest.mark.parametrize("command", commands(*RUNS_RLOCK))
def test_rlock_command(folder, command):
    if command.startswith("rlock bench"):
        command = re.sub(r" --time \S+", "", command) + " --time 5ms"
    if "libasan" in command:
        need_toolchain(folder, "cc", "-fsanitize=address")
    if "PID" in command:
        command = re.sub("top PID$", "top PID --seconds N", command)
        command = command.replace("PID", "$!").replace("seconds N", "seconds 0.1")
        start = "rlock run --profile -- sleep 60 >/dev/null 2>&1 & trap 'kill $!' EXIT"
        command = f"{start}; until rlock report --pid $! >/dev/null; do sleep 0.1; done; {command}"
    # A synopsis runs with all of its optional parts.
    shell(re.sub(r"[][]", "", command).replace("PROGRAM", "./program"), folder)


@pytest.mark.parametrize("command", commands("cc "))
def test_compiler_command(folder, command):
    if "valgrind" in command:
        need("valgrind")
    if "-fsanitize=thread" in command:
        need_toolchain(folder, "cc", "-fsanitize=thread")
    shell(command.replace("valgrind", "valgrind --error-exitcode=1"), folder)


# The rest take minutes or need the network, so only the names in them are checked.


@pytest.mark.parametrize("command", commands("make "))
def test_make_target_exists(command):
    target = command.split()[1]
    assert re.search(rf"^{target} ", run(["make", "help"], cwd=ROOT), re.M)
    for section in re.findall(r"BENCH=(\w+)", command):
        assert section in run([sys.executable, "-m", "dev.bench", "--help"], cwd=ROOT)


@pytest.mark.parametrize("command", commands("pip "))
def test_pip_command_names_this_package_and_its_extras(command):
    [extra] = re.fullmatch(r"pip install '?\.(?:\[(\w+)\])?'?", command).groups()
    wanted = rf"^{extra} = \[" if extra else r"^\[build-system\]"
    assert re.search(wanted, (ROOT / "pyproject.toml").read_text(), re.M)


@pytest.mark.parametrize("command", commands("cargo bench "))
def test_cargo_command_names_what_make_lint_compiles(command):
    assert command.removeprefix("cargo bench") in run(["make", "-n", "lint"], cwd=ROOT)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("dev/bench/results/*.md")], ids=lambda page: page.stem
)
def test_links(page):
    def is_broken(file, anchor):
        target = page.parent / file if file else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    assert [link for link in links if is_broken(*link)] == []


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
