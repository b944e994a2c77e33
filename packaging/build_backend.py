"""Builds the wheel for pip: maturin's, plus the `rlock` command and the preload library.

maturin cannot build those two, because the Makefile links the library.
"""

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import maturin

Settings = Mapping[str, Any] | None

build_sdist = maturin.build_sdist
prepare_metadata_for_build_wheel = maturin.prepare_metadata_for_build_wheel
prepare_metadata_for_build_editable = maturin.prepare_metadata_for_build_editable


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    name = maturin.build_wheel(wheel_directory, config_settings, metadata_directory)
    return add_command(Path(wheel_directory, name))


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    name = maturin.build_editable(wheel_directory, config_settings, metadata_directory)
    return add_command(Path(wheel_directory, name))


def add_command(wheel: Path) -> str:
    """Rewrites the wheel in place, and returns its name."""
    with TemporaryDirectory() as folder:
        run(sys.executable, "-m", "wheel", "unpack", "--dest", folder, wheel)
        [tree] = Path(folder).iterdir()
        run("make", "wheel-data", f"DESTDIR={tree / tree.name}.data")
        run(sys.executable, "-m", "wheel", "pack", "--dest-dir", wheel.parent, tree)
    return wheel.name


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)
