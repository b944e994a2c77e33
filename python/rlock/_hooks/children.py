"""Has the Python processes that a checked program starts write to its recordings.

The child of a `fork` has the recording mapped already. Any other is given its path.
"""

import functools
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .. import _rlock
from .._patch import patch
from .layer import Layer
from .locks import LOCKS

# The paths of the blocks' recordings, and of the command's. Our `sitecustomize.py` reads both.
_OF_BLOCKS, _OF_COMMAND = "RLOCK_CHECKS", "RLOCK_RECORDING"
START_UP = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "_start_up")
_PYTHON = r"(?:^|[\s/;&|('\"])python[\d.]*t?(?:$|[\s'\"])"
# Options under which Python reads no PYTHONPATH or no sitecustomize, after any others.
_ISOLATED = r"(?:(?:-[WX]\s?\S+|-[^\s\-cmWX]+)\s)*-[^\s\-cmWX]*[EIS]"

# The program may clear its environment later.
_commands_recording = os.environ.get(_OF_COMMAND, "")


def _may_run_python(program: Any, words: Sequence[Any], env: Mapping[Any, Any]) -> bool:
    """Whether a command has a PATH to find Python in, names Python, or is a script for it."""
    if "PATH" in map(os.fsdecode, env):
        return True
    if any(re.search(_PYTHON, os.fsdecode(word)) for word in [program, *words]):
        return True
    for folder in ["" if os.path.dirname(program) else it for it in os.get_exec_path(env)]:
        path = os.path.join(folder, os.fsdecode(program))
        if os.path.isfile(path) and os.access(path, os.R_OK | os.X_OK):
            with open(path, "rb") as script:
                line = script.readline(256)
            return line.startswith(b"#!") and bool(re.search(_PYTHON, os.fsdecode(line)))
    return False


def _added_variables(program: Any, words: Sequence[Any], env: Mapping[Any, Any]) -> dict[str, str]:
    """What a Python among the command's `words` needs, beyond `env`, to join the recordings."""
    if not _rlock.is_checking() or not _may_run_python(program, words, env):
        return {}
    if re.search(_PYTHON + _ISOLATED, " ".join(map(os.fsdecode, words))):
        _rlock.note_gap("isolated Python", "a Python process ran under -E, -I or -S")
    given = {os.fsdecode(name): os.fsdecode(value) for name, value in env.items()}
    folders = given["PYTHONPATH"].split(os.pathsep) if given.get("PYTHONPATH") else []
    added = {
        "PYTHONPATH": os.pathsep.join([START_UP, *(it for it in folders if it != START_UP)]),
        _OF_BLOCKS: " ".join(_rlock.shared_recordings()),
        _OF_COMMAND: given.get(_OF_COMMAND, _commands_recording),
    }
    return {name: value for name, value in added.items() if value and value != given.get(name)}


def _environment_for(program: Any, words: Sequence[Any], env: Any) -> Any:
    """`env` is None for this process's own."""
    given = os.environ if env is None else env
    added = _added_variables(program, words, given)
    return {os.fsdecode(name): given[name] for name in given} | added if added else env


def _in_subprocess(execute: Callable[..., None]) -> object:
    @functools.wraps(execute)
    def _execute_child(self: object, args: Any, executable: Any, *rest: Any) -> None:
        words = [args] if isinstance(args, str | bytes | os.PathLike) else list(args)
        # These are `preexec_fn`, `close_fds`, `pass_fds`, `cwd`, `env`, and then others.
        changed = list(rest)
        if words:
            changed[4] = _environment_for(executable or words[0], words, rest[4])
        execute(self, args if words == [args] else words, executable, *changed)

    return _execute_child


def _in_system(system: Callable[[Any], int]) -> object:
    @functools.wraps(system)
    def joining(command: Any) -> int:
        if not (added := _added_variables("/bin/sh", [command], os.environ)):
            return system(command)
        from shlex import quote

        settings = " ".join(f"{name}={quote(value)}" for name, value in added.items())
        return system(f"export {settings}; {os.fsdecode(command)}")

    return joining


def _with_environment(start: Callable[..., object]) -> object:
    """For `execve` and `posix_spawn`. `os` builds its other such calls on them."""

    @functools.wraps(start)
    def joining(path: Any, argv: Any, env: Any, **options: object) -> object:
        program = "" if isinstance(path, int) else path
        return start(path, argv, _environment_for(program, argv, env), **options)

    return joining


def _in_execv(execv: Callable[[Any, Any], None]) -> object:
    @functools.wraps(execv)
    def joining(path: Any, argv: Any) -> None:
        if _added_variables(path, argv, os.environ):
            os.execve(path, argv, os.environ)
        execv(path, argv)

    return joining


def start_up(paths: Sequence[str]) -> None:
    """Patches this process for good, and has it write to the recordings at `paths` too."""
    for path in paths:
        _rlock.join_recording(path)
    if _rlock.is_checking():
        CHILDREN.add_user()
    patch()


class _Invitation:
    """A worker of `multiprocessing` joins as it unpickles this, before it runs any of the program.

    The environment would not do, since a fork server may be older than the recording.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return start_up, (_rlock.shared_recordings(),)


def _inviting(prepare: Callable[[str], dict[str, object]]) -> object:
    return functools.wraps(prepare)(lambda name: {**prepare(name), "rlock": _Invitation()})


def _hook(layer: Layer) -> None:
    for name in ("fork", "forkpty"):
        layer.wrap(os, name, lambda old: functools.partial(_rlock.fork, old))
    for name in ("execve", "posix_spawn", "posix_spawnp"):
        layer.wrap(os, name, _with_environment)
    layer.wrap(os, "execv", _in_execv)
    layer.wrap(os, "system", _in_system)
    layer.after_import(
        "subprocess", lambda it: layer.wrap(it.Popen, "_execute_child", _in_subprocess)
    )
    layer.after_import(
        "multiprocessing.spawn", lambda it: layer.wrap(it, "get_preparation_data", _inviting)
    )


CHILDREN = Layer(_hook, needs=LOCKS)


@contextmanager
def checking(recording: _rlock.Recording) -> Iterator[None]:
    """Has the hooks in place for a block's check, or pytest's."""
    workers = getattr(sys.modules.get("multiprocessing.process"), "_children", ())
    if any(worker._parent_pid == os.getpid() and worker.is_alive() for worker in list(workers)):
        recording.add_gap("earlier workers", "a worker of multiprocessing began before the check")
    CHILDREN.add_user()
    try:
        yield
    finally:
        CHILDREN.remove_user()
