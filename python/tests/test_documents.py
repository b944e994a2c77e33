"""The notebooks and the examples in the manual run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import TIMEOUT, run_python

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "python/rlock/notebooks").glob("*.ipynb"))
PAGES = "".join(
    page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
)
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGES, re.DOTALL)
COMMANDS = re.findall(r"^(?:python -m )?((?:(?<=-m )rlock|pytest) .*?) +# ", PAGES, re.MULTILINE)


def test_the_documents_are_found():
    assert len(NOTEBOOKS) >= 3 and len(EXAMPLES) >= 3 and len(COMMANDS) >= 3


def copy_notebooks(*arguments, cwd):
    command = [sys.executable, "-m", "rlock.notebooks", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=TIMEOUT)


def test_the_package_hands_out_its_notebooks_and_overwrites_nothing(tmp_path):
    assert copy_notebooks(cwd=tmp_path).returncode == 0
    edited, deleted, *_ = copies = sorted((tmp_path / "rlock-notebooks").iterdir())
    assert [copy.read_bytes() for copy in copies] == [path.read_bytes() for path in NOTEBOOKS]
    edited.write_text("my answers")
    deleted.unlink()
    assert f"kept   {edited}" in copy_notebooks(edited.parent, cwd=tmp_path).stdout
    assert edited.read_text() == "my answers" and deleted.exists()
    refused = copy_notebooks(edited, cwd=tmp_path)
    assert refused.returncode == 1 and refused.stderr.startswith("rlock: cannot copy")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_in_any_folder(path, tmp_path, monkeypatch):
    # The kernel is this interpreter, whatever the user has set up for Jupyter.
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for variable in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=TIMEOUT, resources={"metadata": {"path": tmp_path}}).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in code:
        pictures = [out for out in cell.outputs if "image/png" in out.get("data", {})]
        assert bool(pictures) == (".plot(" in cell.source)


@pytest.mark.parametrize("number", range(len(EXAMPLES)))
def test_an_example_in_the_manual_runs(number):
    done = run_python(EXAMPLES[number])
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_in_the_manual_runs(command, tmp_path):
    for name in ("app.py", "test_app.py"):
        (tmp_path / name).write_text("def test_it(): pass")
    words = [sys.executable, "-m", *command.split()]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0 and "\nrlock: " in done.stdout + done.stderr
