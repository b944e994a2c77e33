"""`rlock run` on programs with privileges, for which the loader may ignore LD_PRELOAD."""

import os
import struct
import tempfile
from pathlib import Path

import pytest
from commands import need
from paths import PRELOAD
from probed import (
    assert_loaded,
    assert_refused,
    copy,
    field,
    install,
    rlock_run,
    run_raw,
    write_program,
)

NOBODY = 65534

AS_NOBODY = {"user": NOBODY, "group": NOBODY, "extra_groups": []}

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set this up")


@pytest.fixture
def public(probe):
    """A prefix with rlock and the probe in it, which another user can reach."""
    with tempfile.TemporaryDirectory() as name:
        prefix = Path(name).resolve()
        install(prefix)
        copy(probe, prefix / "probe")
        for path in [prefix, *prefix.rglob("*")]:
            path.chmod(0o755)
        yield prefix


def test_unreadable_program_runs_with_a_warning(public):
    (public / "probe").chmod(0o111)
    user = AS_NOBODY if os.geteuid() == 0 else {}
    result = rlock_run(public / "probe", rlock=public / "bin/rlock", **user)
    assert len(field(result, "rlock")) == 1
    assert b"warning: cannot read" in result.stderr


def assert_agrees_with_kernel(prefix, cause, wrapper=(), **user):
    """rlock must refuse the probe just if the kernel, without rlock, starts it in secure mode."""
    need(*wrapper[:1])
    secure = field(run_raw(*wrapper, prefix / "probe", **user), "secure") == ["1"]
    result = run_raw(*wrapper, prefix / "bin/rlock", "run", prefix / "probe", **user)
    if secure:
        assert_refused(result, 126, cause)
    else:
        assert_loaded(result, prefix / "lib" / PRELOAD.name)


def test_setuid_and_setgid_to_oneself_run(probe, tmp_path):
    program = copy(probe, tmp_path / "probe")
    os.chown(program, -1, os.getgid())
    program.chmod(0o6755)
    assert_loaded(rlock_run(program))


@needs_root
@pytest.mark.parametrize("wrapper", [(), ("setpriv", "--no-new-privs")])
@pytest.mark.parametrize("mode, cause", [(0o4755, "setuid"), (0o2755, "setgid"), (0o2745, "")])
def test_setuid_and_setgid(public, mode, cause, wrapper):
    os.chown(public / "probe", NOBODY, NOBODY)
    (public / "probe").chmod(mode)
    assert_agrees_with_kernel(public, f"is {cause}", wrapper)


@needs_root
def test_setuid_bit_of_a_script_is_ignored(probe, tmp_path):
    script = write_program(tmp_path / "script", f"#!{probe}\n")
    os.chown(script, NOBODY, NOBODY)
    script.chmod(0o6755)
    assert_loaded(rlock_run(script))


@needs_root
@pytest.mark.parametrize("wrapper", [(), ("setpriv", "--no-new-privs")])
@pytest.mark.parametrize("user", [{}, AS_NOBODY], ids=["root", "nobody"])
@pytest.mark.parametrize("sets", ["ep", "p", "i"])
def test_file_capabilities(public, sets, user, wrapper):
    revision_2, bind_service = 0x0200_0000, 1 << 10
    permitted, inheritable = (bind_service * (name in sets) for name in "pi")
    value = struct.pack("<5I", revision_2 | ("e" in sets), permitted, inheritable, 0, 0)
    try:
        os.setxattr(public / "probe", "security.capability", value)
    except OSError as error:
        pytest.skip(f"cannot set file capabilities: {error}")
    assert_agrees_with_kernel(public, "has file capabilities", wrapper, **user)
