"""Every program of a run is checked, or else named, and a check that names one fails."""

import os
import re
import resource
import shutil
import stat

import pytest
from commands import need, run
from compiler import build, need_toolchain
from diagnosed import FINDINGS, SOURCES, functions, rlock
from paths import PRELOAD

EXECS = ["execve", "execv", "execvp", "execvpe", "execl", "execlp", "execle", "fexecve", "execveat"]
WAYS = [*EXECS, "vfork", "small_stack", "clone", "spawn", "spawnp", "system", "popen"]
CYCLE = [("order_cycle", "lock_a", "lock_b")]


@pytest.fixture
def shell(diagnose, program):
    """Checks a script. It has $starts, and $dynamic and $static, which can make a cycle."""

    def outcome(script, flags="--check"):
        static = program("order", "static_without_rlock")
        start = f"starts='{program('starts')}' dynamic='{program('order')}' static='{static}'"
        return diagnose(flags, "sh", "-ec", f"{start} PATH=$PWD:$PATH; {script}")

    return outcome


def test_a_static_program_is_named_however_it_is_started(shell, program, tmp_path):
    for way in WAYS:
        shutil.copy(program("order", "static_without_rlock"), tmp_path / way)
    outcome = shell("; ".join(f"$starts {way} ./{way} inversion" for way in WAYS))
    assert (outcome.status, outcome.findings) == (FINDINGS, [])
    cause = "is statically linked, so nothing can be preloaded"
    assert outcome.gaps == {way: f"{tmp_path.resolve() / way} {cause}" for way in WAYS}


@pytest.mark.parametrize("prefix", ["", "CLEAR=1"])
def test_a_dynamic_program_is_checked_however_it_is_started(shell, prefix):
    starts = "; ".join(f"{prefix} $starts {way} ./order inversion" for way in WAYS)
    # Under a cap, each start that is not matched with its program would be a gap.
    outcome = shell(f"ln -s $dynamic order; ulimit -v 4000000; {starts}")
    assert (outcome.status, outcome.findings, outcome.gaps) == (FINDINGS, CYCLE, {})
    assert outcome.report["check"]["findings"][0]["count"] == len(WAYS)


def test_the_line_in_the_message_accepts_the_gap(shell, tmp_path):
    first = shell("$static inversion")
    [line] = [it for it in first.text.splitlines() if it.startswith("  incomplete:")]
    assert (first.status, line) == (FINDINGS, "  incomplete:^order-static_without_rlock$")
    (tmp_path / "known").write_text(line)
    second = shell("$static inversion", "--check --strict --suppress known")
    assert (second.status, second.report["check"]["complete"]) == (0, True)
    assert "accepted 1 gap" in second.text


def test_a_program_that_failed_keeps_its_status_unless_strict(shell):
    assert shell("$static inversion; exit 3").status == 3
    assert shell("$static inversion; exit 3", "--check --strict").status == FINDINGS


def test_a_cleared_environment_looks_cleared(shell):
    outcome = shell("env -i A=1 env; env -i env -i env; env -i env $dynamic inversion")
    assert (outcome.output, outcome.findings, outcome.gaps) == ("A=1\n", CYCLE, {})


@pytest.mark.parametrize("between", ["", "/usr/bin/env"])
def test_a_child_whose_library_clears_the_environment_is_checked(shell, tmp_path, between):
    source = tmp_path / "clears.c"
    source.write_text(
        "int clearenv(void);\n__attribute__((constructor)) static void clear(void) { clearenv(); }"
    )
    build(tmp_path / "clears.so", "-shared", "-fPIC", source)
    outcome = shell(f'LD_PRELOAD="$LD_PRELOAD ./clears.so" {between} $dynamic inversion; true')
    assert (outcome.findings, outcome.gaps) == (CYCLE, {})


def test_a_second_copy_of_the_library_finds_the_hidden_recording(shell, program):
    outcome = shell(f"env -i {program('linked', 'header_static')} contend_and_make_a_ring")
    assert outcome.findings == [("order_cycle", "futex", "mutex", "rwlock", "spin", "ticket")]


def test_a_childs_own_preloads_are_kept(shell):
    outcome = shell("export LD_PRELOAD=libm.so.6; printenv LD_PRELOAD; $dynamic inversion")
    assert (outcome.output, outcome.findings) == (f"libm.so.6:{PRELOAD}\n", CYCLE)


def test_address_sanitizer_runs_in_a_cleared_environment(shell, tmp_path):
    need_toolchain(tmp_path, "cc", "-fsanitize=address")
    build(tmp_path / "sanitized", "-O0", "-fsanitize=address", SOURCES / "starts.c")
    outcome = shell("env -i ./sanitized spawn $dynamic inversion")
    assert (outcome.report["end"], outcome.findings, outcome.gaps) == ({"status": 0}, CYCLE, {})


def test_a_program_that_never_came_to_run_is_no_gap(shell, tmp_path):
    (tmp_path / "script").write_text("true\n")
    (tmp_path / "a.c").write_text("int main(void) { return 0; }")
    build(tmp_path / "libgone.so", "-shared", "-Wl,-soname,libgone.so", tmp_path / "a.c")
    build(tmp_path / "needy", tmp_path / "a.c", "-Wl,--no-as-needed", tmp_path / "libgone.so")
    outcome = shell(
        "cp $static denied; chmod -x denied; chmod +x script; $starts execvp ./script x;"
        "./denied || ./missing || $starts spawn ./denied x || LD_TRACE_LOADED_OBJECTS=1 $dynamic;"
        "ldd $dynamic; ldd $static || ./needy || test $? = 127;"
        "for n in 1 2 3 4 5 6 7 8; do sleep 600 & kill -9 $!; wait; done"
    )
    assert (outcome.status, outcome.gaps) == (0, {})


@pytest.mark.parametrize("start", ["./early; true", "exec ./early", "$starts spawn ./early x"])
def test_a_program_that_ran_without_the_library_is_named_though_nothing_was_in_its_way(
    shell, tmp_path, start
):
    # It exits before any library starts, which looks as if its loader had ignored LD_PRELOAD.
    (tmp_path / "early.c").write_text(
        "void _exit(int);\nstatic void end(void) { _exit(0); }\nint main(void) { return 1; }\n"
        '__attribute__((used, section(".preinit_array"))) static void (*first)(void) = end;'
    )
    build(tmp_path / "early", tmp_path / "early.c")
    outcome = shell(start)
    assert outcome.status == FINDINGS and "ran without the library" in outcome.gaps["early"]


def test_a_program_that_records_under_another_name_is_no_gap(shell, tmp_path):
    (tmp_path / "script").write_text("true\n")
    outcome = shell("chmod +x script; env ./script; exec env ./script")
    assert (outcome.status, outcome.gaps) == (0, {})


@pytest.mark.parametrize("name", ["wait", "system"])
def test_a_library_keeps_a_variable_with_the_name_of_a_wrapped_call(diagnose, tmp_path, name):
    (tmp_path / "own.c").write_text(f"int {name} = 5;\nint next(void) {{ return ++{name}; }}")
    (tmp_path / "a.c").write_text("int next(void);\nint main(void) { return next(); }")
    library = build(tmp_path / "own.so", "-shared", "-fPIC", tmp_path / "own.c")
    assert diagnose("--check", build(tmp_path / "a.out", tmp_path / "a.c", library)).status == 6


def test_exec_refuses_a_bad_pointer_as_it_does_unchecked(shell):
    assert shell("$starts bad_pointers /bin/false x").status == 0


@pytest.mark.parametrize(
    ("script", "name", "cause"),
    [
        ("ulimit -v 30000; $dynamic inversion", "order-preloaded", "`ulimit -v`"),
        ("RLOCK_RECORDING= $dynamic inversion", "order-preloaded", "an environment"),
        ("RLOCK_DISABLE=1 $dynamic inversion", "order-preloaded", "left its spin calls to libc"),
        ("cp $static gone; ./gone inversion; cp $dynamic gone", "gone", "changed or gone"),
        ('echo "#!$static inversion" >s; chmod +x s; ./s', "s", "is a script for"),
        ("$starts sandbox $static inversion", "order-static_without_rlock", "statically linked"),
    ],
)
def test_a_gap_has_its_cause(shell, script, name, cause):
    outcome = shell(script)
    assert (outcome.status, outcome.report["end"]) == (FINDINGS, {"status": 0})
    assert list(outcome.gaps) == [name] and cause in outcome.text


@pytest.mark.parametrize(
    ("call", "gaps"),
    [
        ("dlopen(NAME, RTLD_NOW | RTLD_DEEPBIND)", ["libm.so.6"]),
        ("dlmopen(LM_ID_NEWLM, NAME, RTLD_NOW)", ["libm.so.6"]),
        ("dlmopen(LM_ID_BASE, NAME, RTLD_NOW)", []),
    ],
)
def test_a_plug_in_that_binds_straight_to_libc_is_named(diagnose, tmp_path, call, gaps):
    (tmp_path / "a.c").write_text(f"#include <dlfcn.h>\nint main(void) {{ return !{call}; }}\n")
    flags = ["-D_GNU_SOURCE", '-DNAME="libm.so.6"']
    outcome = diagnose("--check", build(tmp_path / "a.out", *flags, tmp_path / "a.c", "-ldl"))
    assert (outcome.report["end"], list(outcome.gaps)) == ({"status": 0}, gaps)


def test_a_static_programs_children_are_checked_or_in_its_gap(shell, program):
    parent = program("starts", "static_without_rlock")
    outcome = shell(f"{parent} execve $dynamic inversion; {parent} execve $static inversion")
    assert (outcome.findings, list(outcome.gaps)) == (CYCLE, [parent.name])


def test_a_static_program_with_rlock_is_a_gap_only_if_it_can_start_others(shell, program, tmp_path):
    alone = shell(f"env -i {program('order', 'fully_static')} inversion")
    assert (alone.findings, alone.gaps) == (CYCLE, {})
    parent = program("starts", "fully_static")
    outcome = shell(f"{parent} execve $static inversion")
    assert "went uncounted" in outcome.gaps[parent.name]


def test_a_child_that_holds_another_release_is_named(shell, program, tmp_path):
    ours = program("linked", "header_static").read_bytes()
    (tmp_path / "older").write_bytes(re.sub(rb"rlockr\0.", b"rlockr\0\2", ours, flags=re.S))
    outcome = shell("chmod +x older; ./older inline_spin")
    assert outcome.gaps == {"older": f"{tmp_path.resolve()}/older holds another release of rlock"}


def test_a_program_on_musl_is_named(shell, tmp_path):
    need_toolchain(tmp_path, "musl-gcc")
    outcome = shell("./empty")
    assert (outcome.report["end"], list(outcome.gaps)) == ({"status": 0}, ["empty"])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_a_program_of_another_user_is_named(shell, tmp_path):
    need("setpriv")
    if os.statvfs(tmp_path).f_flag & os.ST_NOSUID:
        pytest.skip("the temporary folder is on a nosuid mount")
    setuid = shutil.copy(shutil.which("id"), tmp_path / "setuid")
    os.chown(setuid, 65534, 65534)
    os.chmod(setuid, 0o755 | stat.S_ISUID)
    outcome = shell("./setuid -u; setpriv --reuid 65534 id -u")
    if outcome.output != "65534\n65534\n":
        assert run([setuid, "-u"]) != "65534\n"
        pytest.skip("this process cannot gain privileges")
    assert sorted(outcome.gaps) == ["id", "setuid"] and "is setuid" in outcome.gaps["setuid"]


@pytest.mark.parametrize(("flags", "gaps"), [("", []), ("--profile", ["limit:stacks"])])
def test_programs_that_have_ended_make_room_for_stacks_unless_profiled(shell, program, flags, gaps):
    lives = program("lives")
    cycle = f"{lives} sessions 1 overwritten last"
    outcome = shell(f"{cycle}; for n in 1 2 3 4 5 6; do {lives} origins; done", f"--check {flags}")
    assert list(outcome.gaps) == gaps
    [finding] = outcome.report["check"]["findings"]
    uses = [step[use] for step in finding["steps"] for use in ("held", "then")]
    stacks = [stack for use in uses for stack in (use["stack"], use["lock"]["first_used"])]
    assert {tuple(functions(stack)[:2]) for stack in stacks} == {("nest", "sessions")}


def test_programs_that_have_ended_make_room_for_modules(shell, program, tmp_path):
    plug_in = build(tmp_path / "0.so", SOURCES / "modules.c", "-shared", "-fPIC", "-DPLUG_IN")
    for number in range(1, 32):
        shutil.copy(plug_in, tmp_path / f"{number}.so")
    many = f"for n in $(seq 10); do {program('modules')} ./*.so; done"
    outcome = shell(f"$dynamic inversion; {many}")
    assert (outcome.gaps, outcome.findings) == ({}, CYCLE)


def test_a_finding_names_its_process_and_hides_secrets_in_the_text(shell):
    outcome = shell("echo $$; $starts system /bin/true x; exec $dynamic inversion --token=hush")
    process = outcome.report["check"]["findings"][0]["steps"][0]["then"]["process"]
    assert (process["id"], process["forked"]) == (int(outcome.output), False)
    assert process["command"][1:] == ["inversion", "--token=hush"]
    line = f"  in process {process['id']}: {process['command'][0]} inversion --token=***\n"
    assert line in outcome.text and "hush" not in outcome.text


@pytest.mark.parametrize(
    ("cap", "words", "message"),
    [
        (resource.RLIMIT_AS, "run --check true", "rlock: cannot make the file to record in: "),
        (resource.RLIMIT_DATA, "report /dev/zero", "rlock: out of memory"),
    ],
)
def test_the_command_ends_with_a_message_under_a_cap_on_memory(cap, words, message):
    done = rlock(*words.split(), preexec_fn=lambda: resource.setrlimit(cap, (48 << 20, 48 << 20)))
    assert (done.returncode, done.stderr[: len(message)]) == (125, message)
