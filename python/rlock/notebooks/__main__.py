"""`python -m rlock.notebooks`: copies the notebooks out of the package."""

import argparse
import os
import shlex
import sys
import tempfile
from pathlib import Path


def _copy(notebook: Path, folder: Path) -> str:
    """Copies one notebook, unless its name is taken. Returns a line that says what happened."""
    target = folder / notebook.name
    if os.path.lexists(target):
        return f"kept   {target}, which was there already"
    # A copy that was cut short must not get the name, or the next run would keep it.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        whole = Path(scratch, notebook.name)
        whole.write_bytes(notebook.read_bytes())
        whole.rename(target)
    return f"copied {target}"


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m rlock.notebooks",
        description="Copy rlock's notebooks into a folder. No file is overwritten.",
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, default="rlock-notebooks", help="default: %(default)s"
    )
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for notebook in sorted(Path(__file__).parent.glob("*.ipynb")):
            print(_copy(notebook, folder))
    except OSError as error:
        print(f"rlock: cannot copy the notebooks to {folder}: {error.strerror}", file=sys.stderr)
        return 1
    print(f"Open them with: jupyter lab {shlex.quote(str(folder))}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
