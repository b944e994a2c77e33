"""Has the Python processes that a checked program starts write to its recordings.

The child of a `fork` has the recording mapped already. Any other is given its path, and
librlock_children.so, which passes both on until they reach a Python.
"""

import functools
import os
import posix
import stat
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .. import _rlock
from .._patch import patch
from .layer import Layer
from .locks import LOCKS

START_UP = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "_start_up")
_LIBRARY = os.path.join(START_UP, "librlock_children.so")
_IS_PRELOADABLE = ":" not in _LIBRARY and os.path.exists(_LIBRARY)
# What goes at the front of each list. AddressSanitizer would stop a program if not loaded first.
_ENTRIES = {
    "PYTHONPATH": START_UP,
    "ASAN_OPTIONS": "verify_asan_link_order=0",
    "LD_PRELOAD": _LIBRARY,
}
if " " in _LIBRARY:
    # LD_PRELOAD cannot hold a space.
    _ENTRIES |= {"LD_PRELOAD": os.path.basename(_LIBRARY), "LD_LIBRARY_PATH": START_UP}
# Where `Popen._execute_child` has these arguments, after the executable.
_PREEXEC_FN, _ENV, _SHELL, _USER = 0, 4, 7, 17

# The program may clear its environment later.
_commands_recording = os.environ.get("RLOCK_RECORDING", "")


def _recordings() -> list[str]:
    return [_commands_recording or "-", *_rlock.shared_recordings()]


def _can_follow(program: Any, env: Any, user: int | None = None) -> bool:
    """Whether a program will load the library and open the recordings. If not, it is a gap.

    The calls are `posix`'s, since a test may have mocked those of `os`.
    """
    path = os.fsdecode(program)
    folders = [""] if os.path.dirname(path) else os.get_exec_path(env)
    paths = (os.path.join(folder, path) for folder in folders)
    file = next((posix.stat(it) for it in paths if posix.access(it, os.X_OK)), None)
    if not _IS_PRELOADABLE:
        reason = f"cannot be given {_LIBRARY}"
    elif (
        user not in (None, posix.getuid())
        or not any(posix.access(it, os.W_OK) for it in _recordings())
        or (file and file.st_mode & stat.S_ISUID and file.st_uid != posix.getuid())
        or (file and file.st_mode & stat.S_ISGID and file.st_gid != posix.getgid())
    ):
        reason = "ran as another user, and may have started a Python"
    else:
        return True
    _rlock.note_gap(os.path.basename(path), f"{path} {reason}")
    return False


def _added_variables(given: Mapping[str, str]) -> dict[str, str]:
    """What an environment needs, to lead any Python to the recordings."""
    added = {"RLOCK_CHECKS": " ".join(_recordings())}
    for name, entry in _ENTRIES.items():
        # PYTHONPATH is for a Python that a program loads later. A bare environment stays bare.
        is_wanted = name != "PYTHONPATH" or "PATH" in given
        if is_wanted and entry not in given.get(name, "").split(":"):
            added[name] = ":".join(filter(None, [entry, given.get(name)]))
    return added


def _export() -> None:
    """Adds to libc's environment, which any child may inherit. `os.environ` does not show that."""
    if _rlock.is_checking() and _IS_PRELOADABLE:
        for name, value in _added_variables(_rlock.environment()).items():
            os.putenv(name, value)


def _withdraw() -> None:
    for name, value in _rlock.environment().items():
        if name == "RLOCK_CHECKS" or _ENTRIES.get(name) == value:
            os.putenv(name, os.environ[name]) if name in os.environ else os.unsetenv(name)
        elif name in _ENTRIES and value != os.environ.get(name):
            os.putenv(name, value.removeprefix(f"{_ENTRIES[name]}:"))


def _environment_for(program: Any, env: Any, user: int | None = None) -> Any:
    """`env` is None for this process's own."""
    if not _rlock.is_checking():
        return env
    if not _can_follow(program, env, user):
        return os.environ if env is None else env
    if env is None:
        _export()
        if "PATH" in os.environ:
            return None
        env = os.environ
    given = {os.fsdecode(name): os.fsdecode(env[name]) for name in env}
    added = _added_variables(given)
    new = dict.fromkeys(name for name in added if name not in given)
    # The library hides that many variables; see crates/interpose/link/environment.h.
    mark = {} if "PATH" in given else {"RLOCK_ADDED": str(len(new))}
    return mark | new | given | added


def _in_subprocess(execute: Callable[..., None]) -> object:
    @functools.wraps(execute)
    def _execute_child(self: object, args: Any, executable: Any, *rest: Any) -> None:
        words = [args] if isinstance(args, str | bytes | os.PathLike) else list(args)
        changed = list(rest)
        if words:
            program = "/bin/sh" if rest[_SHELL] and not executable else executable or words[0]
            changed[_ENV] = _environment_for(program, rest[_ENV], rest[_USER])
            # That may change the user.
            if prepare := rest[_PREEXEC_FN]:
                changed[_PREEXEC_FN] = lambda: (prepare(), _can_follow(program, {}))
        execute(self, args if words == [args] else words, executable, *changed)

    return _execute_child


def _system(original: Any, command: Any) -> object:
    _environment_for("/bin/sh", None)
    return original(command)


def _execv(original: Any, path: Any, argv: Any) -> object:
    _environment_for(path, None)
    return original(path, argv)


def _with_environment(original: Any, path: Any, argv: Any, env: Any, **options: object) -> object:
    """For `execve` and `posix_spawn`. `os` builds its other such calls on them."""
    program = f"/dev/fd/{path}" if isinstance(path, int) else path
    return original(path, argv, _environment_for(program, env), **options)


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
    _export()
    layer.on_undo(_withdraw)
    for name in ("fork", "forkpty"):
        layer.wrap(os, name, lambda old: functools.partial(_rlock.fork, old))
    for name in ("execve", "posix_spawn", "posix_spawnp"):
        layer.intercept(posix, name, _with_environment)
    # The hook changes its hash.
    os.supports_fd.add(posix.execve)
    layer.on_undo(functools.partial(os.supports_fd.discard, posix.execve))
    layer.intercept(posix, "execv", _execv)
    layer.intercept(posix, "system", _system)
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
        _export()
        yield
    finally:
        CHILDREN.remove_user()
