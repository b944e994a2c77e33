"""Compiles a Promela model with Spin, and runs the verifier that results."""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

Memory = Literal["sc", "tso"]
MEMORIES: list[Memory] = ["sc", "tso"]
MODELS = Path(__file__).parent / "models"
TIMEOUT = 600


class Verifier:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def run(self, claim: str, *, fair: bool, **variables: str) -> tuple[bool, str]:
        """Return whether some run matches the never claim, and the verifier's output."""
        words = ["./pan", "-n", "-w18", "-m1000000", "-N", claim, *(["-a", "-f"] if fair else [])]
        output = _call(words, self._folder, variables)
        errors = re.search(r"errors: (\d+)", output)
        if errors and errors[1] != "0":
            # The verifier also counts its own failures, such as an index out of range, as errors.
            if re.search("acceptance cycle \\(at|end state in claim|accept stutter", output):
                return True, output
        elif errors and not re.search("too small|not completed|out of memory", output):
            return False, output
        raise RuntimeError(f"Spin reached no verdict on {claim}:\n{output}")


def _call(words: list[str], folder: Path, variables: dict[str, str] | None = None) -> str:
    environment = os.environ | (variables or {})
    done = subprocess.run(
        words, cwd=folder, env=environment, capture_output=True, text=True, timeout=TIMEOUT
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def compiled(model: str, memory: Memory, **macros: int) -> Iterator[Verifier]:
    """Build a verifier from the text of a model, which may include the files in models/."""
    if memory == "tso":
        macros["TSO"] = 1
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.pml").write_text(model)
        defines = [f"-D{macro}={value}" for macro, value in macros.items()]
        _call(["spin", f"-E-I{MODELS.resolve()}", *defines, "-a", "model.pml"], folder)
        # Partial-order reduction is off, so that Spin's answer rests on no such reasoning.
        _call(["cc", "-w", "-DNFAIR=3", "-DNOREDUCE", "pan.c", "-o", "pan"], folder)
        yield Verifier(folder)
