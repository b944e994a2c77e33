"""`rlock run`: what passes through it, where it finds its library, and what it refuses."""

import os
import platform
import shutil
import signal
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

BUILD = Path(__file__).resolve().parents[2] / "build"
RLOCK = BUILD / "bin/rlock"
LIBRARY = BUILD / "lib/librlock_preload.so"
NOBODY = 65534
AS_NOBODY = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
LOADER_VARIABLES = ("LD_PRELOAD", "LD_LIBRARY_PATH", "RLOCK_PRELOAD")

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set this up")

# Prints what it inherited, one `name=value` a line.
PROBE = r"""
#define _GNU_SOURCE
#include <fcntl.h>
#include <link.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>

static int print_library(struct dl_phdr_info *info, size_t size, void *data) {
    (void)size;
    (void)data;
    if (strstr(info->dlpi_name, "librlock_preload")) {
        printf("rlock=%s\n", info->dlpi_name);
    }
    return 0;
}

int main(int argc, char **argv) {
    for (int i = 0; i < argc; i++) {
        printf("arg=%s\n", argv[i]);
    }
    for (int fd = 0; fd < 256; fd++) {
        if (fcntl(fd, F_GETFD) != -1) {
            printf("fd=%d\n", fd);
        }
    }
    sigset_t blocked;
    sigprocmask(SIG_BLOCK, NULL, &blocked);
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        if (sigaction(number, NULL, &action) == 0 && action.sa_handler == SIG_IGN) {
            printf("ignored=%d\n", number);
        }
        if (sigismember(&blocked, number) == 1) {
            printf("blocked=%d\n", number);
        }
    }
    printf("secure=%lu\n", getauxval(AT_SECURE));
    return dl_iterate_phdr(print_library, NULL);
}
"""


def call(*words, env=None, **options):
    base = {name: value for name, value in os.environ.items() if name not in LOADER_VARIABLES}
    variables = {name: value for name, value in (base | (env or {})).items() if value is not None}
    return subprocess.run(
        words, env=variables, capture_output=True, timeout=30, check=False, **options
    )


def run(*words, rlock=RLOCK, **options):
    return call(rlock, "run", *words, **options)


def field(result, name):
    assert result.returncode == 0, result.stderr
    pairs = (os.fsdecode(line).partition("=") for line in result.stdout.splitlines())
    return [value for key, _, value in pairs if key == name]


def assert_loaded(result, library=LIBRARY):
    assert field(result, "rlock") == [str(library)]
    assert result.stderr == b""


def assert_refused(result, status, cause):
    assert (result.returncode, result.stdout) == (status, b""), result.stderr
    assert result.stderr.startswith(b"rlock: ")
    assert cause in result.stderr.decode()


def compile_probe(output, *flags):
    warnings = ["-Wall", "-Wextra", "-Werror"]
    result = call("cc", *warnings, *flags, "-o", output, "-xc", "-", input=PROBE.encode())
    if result.returncode != 0 and flags:
        pytest.skip(f"cc cannot build with {flags}: {result.stderr.decode()}")
    assert result.returncode == 0, result.stderr
    return output


def write_program(path, content, mode=0o755):
    path.write_bytes(os.fsencode(content))
    path.chmod(mode)
    return path


def copy(source, destination):
    destination.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, destination)
    return destination


def install(prefix, folder="lib"):
    return copy(RLOCK, prefix / "bin/rlock"), copy(LIBRARY, prefix / folder / LIBRARY.name)


def elf32_header():
    fields = struct.pack("<HHIIIIIHHHHHH", 2, 3, 1, 0, 0, 0, 0, 52, 32, 0, 40, 0, 0)
    return b"\x7fELF\x01\x01\x01".ljust(16, b"\0") + fields


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    return compile_probe(tmp_path_factory.mktemp("probe") / "probe")


@pytest.fixture(scope="module")
def static(tmp_path_factory):
    return compile_probe(tmp_path_factory.mktemp("static") / "program", "-static")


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


# What passes through


@pytest.mark.parametrize("dashes", [[], ["--"]])
def test_arguments_pass_through(probe, dashes):
    words = ["probe", "--help", "--", "", "two words", os.fsdecode(b"\xff\xfe"), "-V"]
    result = run(*dashes, *words, env={"PATH": probe.parent})
    assert field(result, "arg") == words
    assert_loaded(result)


def test_dashes_straight_after_the_program_are_its_own(probe):
    assert field(run(probe, "--", "x"), "arg")[1:] == ["--", "x"]


def test_streams_and_status_pass_through():
    result = run("sh", "-c", "cat; echo oops >&2; exit 42", input=b"\0\xff")
    assert (result.returncode, result.stdout, result.stderr) == (42, b"\0\xff", b"oops\n")


def test_program_takes_over_the_process():
    result = run("sh", "-c", "echo $PPID; kill -TERM $$")
    assert (result.returncode, int(result.stdout)) == (-signal.SIGTERM, os.getpid())


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: signal.signal(signal.SIGPIPE, signal.SIG_DFL),
        lambda: signal.signal(signal.SIGPIPE, signal.SIG_IGN),
        lambda: signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1]),
        lambda: (os.close(0), os.close(2)),
    ],
    ids=["default SIGPIPE", "ignored SIGPIPE", "blocked signal", "closed descriptors"],
)
def test_signals_and_descriptors_are_inherited(probe, prepare):
    plain, ours = call(probe, preexec_fn=prepare), run(probe, preexec_fn=prepare)
    for name in ("fd", "ignored", "blocked"):
        assert field(ours, name) == field(plain, name)
    assert_loaded(ours)


def test_only_ld_preload_changes():
    env = {"ODD": os.fsdecode(b"\xff")}
    plain, ours = (set(start("env", "-0", env=env).stdout.split(b"\0")) for start in (call, run))
    assert plain ^ ours == {b"LD_PRELOAD=" + bytes(LIBRARY)}


# The library


@pytest.mark.parametrize("folder", ["lib", "lib64", f"lib/{platform.machine()}-linux-gnu"])
def test_library_is_found_from_the_real_path(probe, tmp_path, folder):
    rlock, library = install(tmp_path / "prefix", folder)
    (tmp_path / "link").symlink_to(rlock)
    assert_loaded(run(probe, rlock=tmp_path / "link"), library)


def test_relative_override_survives_a_change_of_directory(probe, tmp_path):
    library = copy(LIBRARY, tmp_path / LIBRARY.name)
    env = {"RLOCK_PRELOAD": library.name}
    assert_loaded(run("sh", "-c", 'cd /; "$0"', probe, env=env, cwd=tmp_path), library)


def test_missing_library(probe, tmp_path):
    rlock = copy(RLOCK, tmp_path / "bin/rlock")
    assert_refused(run(probe, rlock=rlock), 125, f"cannot find {LIBRARY.name} in '{tmp_path}/lib'")


def test_bad_override_is_an_error(probe, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for path in (tmp_path / "absent", tmp_path / "fifo", tmp_path, __file__, probe):
        assert_refused(run(probe, env={"RLOCK_PRELOAD": path}), 125, "RLOCK_PRELOAD")


def test_prefix_with_a_space(probe, tmp_path):
    rlock, library = install(tmp_path / "my tools")
    assert_loaded(run(probe, rlock=rlock), library)
    nested = run(rlock, "run", "env", rlock=rlock, env={"LD_LIBRARY_PATH": "/kept"})
    assert field(nested, "LD_PRELOAD") == [library.name]
    assert field(nested, "LD_LIBRARY_PATH") == [f"{library.parent}:/kept"]


def test_prefix_with_a_space_never_shadows_other_libraries(probe, tmp_path):
    rlock, library = install(tmp_path / "my tools")
    (library.parent / "libz.so.1").touch()
    assert_refused(run(probe, rlock=rlock), 125, "other libraries")
    link = tmp_path / library.name
    link.symlink_to(library)
    assert_loaded(run(probe, rlock=rlock, env={"RLOCK_PRELOAD": link}), link)


@pytest.mark.parametrize("name, cause", [("a:b", "colon"), ("$LIB", "expand"), ("a ;b", "space")])
def test_prefix_that_the_loader_would_misread(probe, tmp_path, name, cause):
    rlock, _ = install(tmp_path / name)
    assert_refused(run(probe, rlock=rlock), 125, cause)


@pytest.mark.parametrize(
    "before, after",
    [
        ("", "{ours}"),
        ("libm.so.6 libc.so.6", "libm.so.6:libc.so.6:{ours}"),
        ("{ours}:libm.so.6", "{ours}:libm.so.6"),
        ("libm.so.6:{copy}:{link}", "libm.so.6:{ours}"),
    ],
)
def test_existing_preloads_are_kept_and_rlock_appears_once(tmp_path, before, after):
    paths = {"ours": LIBRARY, "link": tmp_path / "alias.so", "copy": tmp_path / LIBRARY.name}
    paths["link"].symlink_to(LIBRARY)
    copy(LIBRARY, paths["copy"])
    result = run("env", env={"LD_PRELOAD": before.format(**paths)})
    assert field(result, "LD_PRELOAD") == [after.format(**paths)]


# Finding the program


@pytest.mark.parametrize("name", ["no-such-program", "./absent", "/dev/null/x", ""])
def test_missing_program(name):
    assert_refused(run(name), 127, f"'{name}': program not found")


def test_not_executable(tmp_path):
    os.mkfifo(tmp_path / "fifo", 0o755)
    write_program(tmp_path / "plain", "echo ran", 0o644)
    for name in ("plain", "./plain", "./fifo", "./"):
        assert_refused(run(name, cwd=tmp_path, env={"PATH": tmp_path}), 126, "not executable")


def test_path_search(probe, tmp_path):
    write_program(tmp_path / "probe", "echo wrong", 0o644)
    assert_loaded(run("probe", env={"PATH": f"/absent:{tmp_path}:{probe.parent}"}))
    assert_loaded(run("probe", env={"PATH": "/absent:"}, cwd=probe.parent))
    assert_loaded(run("sh", "-c", probe, env={"PATH": None}))


@pytest.mark.parametrize("line", ["#!/bin/sh", "#! \t/bin/sh -e", "#!/usr/bin/env sh", "#!", ""])
def test_scripts_run(probe, tmp_path, line):
    script = write_program(tmp_path / "script", f'{line}\n"{probe}" "$@"\n')
    result = run(script, "a b")
    assert field(result, "arg")[1:] == ["a b"]
    assert_loaded(result)


def test_loader_run_by_name(probe):
    maps = Path("/proc/self/maps").read_text().split()
    loader = next(word for word in maps if "/ld-linux" in word or "/ld-2." in word)
    assert_loaded(run(loader, probe))


# Programs that cannot be preloaded


def test_static(static):
    assert_refused(run(static), 126, "statically linked")


def test_static_pie(tmp_path):
    program = compile_probe(tmp_path / "program", "-fPIE", "-static-pie")
    assert_refused(run(program), 126, "(static-pie)")


@pytest.mark.parametrize(
    "loader, cause", [("/lib/ld-musl-x86_64.so.1", "with musl"), ("/absent", "loader '/absent'")]
)
def test_other_loader(tmp_path, loader, cause):
    program = compile_probe(tmp_path / "program", f"-Wl,--dynamic-linker={loader}")
    assert_refused(run(program), 126, cause)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda elf: elf32_header(), "32-bit"),
        (lambda elf: elf[:18] + struct.pack("<H", 243) + elf[20:], "another machine"),
        (lambda elf: elf[:16] + struct.pack("<H", 1) + elf[18:], "not a program"),
        (lambda elf: elf[:4], "damaged"),
        (lambda elf: elf[:100], "damaged"),
        (lambda elf: bytes(100), "Exec format error"),
    ],
)
def test_foreign_or_damaged_file(probe, tmp_path, change, cause):
    program = write_program(tmp_path / "program", change(probe.read_bytes()))
    assert_refused(run(program), 126, cause)


def test_script_with_a_static_interpreter(static, tmp_path):
    direct = write_program(tmp_path / "direct", f"#!{static} -x\n")
    nested = write_program(tmp_path / "nested", f"#!{direct}\n")
    by_env = write_program(tmp_path / "by-env", f"#!/usr/bin/env {static.name}\n")
    for script in (direct, nested, by_env):
        result = run(script, env={"PATH": static.parent})
        assert_refused(result, 126, f"interpreter '{static}' is statically linked")


@pytest.mark.parametrize("line, cause", [("#!/bin/sh\r", r"'/bin/sh\r'"), ("#!./script", "loop")])
def test_script_with_a_bad_interpreter(tmp_path, line, cause):
    script = write_program(tmp_path / "script", f"{line}\necho ran\n")
    assert_refused(run(script, cwd=tmp_path), 126, cause)


def test_unreadable_program_runs_with_a_warning(public):
    (public / "probe").chmod(0o111)
    user = AS_NOBODY if os.geteuid() == 0 else {}
    result = run(public / "probe", rlock=public / "bin/rlock", **user)
    assert len(field(result, "rlock")) == 1
    assert b"warning: cannot read" in result.stderr


# Secure mode. Each case asks the kernel first, by running the probe without rlock.


def assert_agrees_with_kernel(prefix, cause, wrapper=(), **user):
    if wrapper and not shutil.which(wrapper[0]):
        pytest.skip(f"{wrapper[0]} is not installed")
    secure = field(call(*wrapper, prefix / "probe", **user), "secure") == ["1"]
    result = call(*wrapper, prefix / "bin/rlock", "run", prefix / "probe", **user)
    if secure:
        assert_refused(result, 126, cause)
    else:
        assert_loaded(result, prefix / "lib" / LIBRARY.name)


def test_setuid_and_setgid_to_oneself_run(probe, tmp_path):
    program = copy(probe, tmp_path / "probe")
    os.chown(program, -1, os.getgid())
    program.chmod(0o6755)
    assert_loaded(run(program))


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
    assert_loaded(run(script))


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


# Messages


@pytest.mark.parametrize("words", [[], ["run"], ["run", "--"], ["run", "--what", "true"], ["what"]])
def test_usage_errors(words):
    result = call(RLOCK, *words)
    assert (result.returncode, result.stdout) == (2, b"")
    assert b"Usage: rlock" in result.stderr


def test_help_and_version():
    for words, text in [(["run", "--help"], b"RLOCK_PRELOAD"), (["--version"], b"rlock ")]:
        result = call(RLOCK, *words)
        assert result.returncode == 0
        assert text in result.stdout


def test_terminal_escapes_are_spelled_out(tmp_path):
    name = "a\x1b[2J\x07\x9b\u202e" + os.fsdecode(b"\xff")
    script = write_program(tmp_path / "script", f"#!/{name}\n")
    for result in (
        run(name),
        run(script),
        run("true", env={"RLOCK_PRELOAD": name}),
        run(f"--{name}"),
        call(RLOCK, name),
    ):
        text = result.stderr.decode()
        assert r"a\u{1b}[2J\u{7}\u{9b}\u{202e}" in text
        assert text.replace("\n", "").isprintable()
