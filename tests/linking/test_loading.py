"""Loading rlock takes nothing from a program: not its own functions, its libgcc or its libc."""

import pytest
from commands import need, run
from compiler import CXX, LINK_SHARED, LINK_STATIC, REBUILT, build
from paths import LIB, PRELOAD, RLOCK
from sides import library

OPENER = """#include <dlfcn.h>
    int main(int count, char **words) {
        int result = 0;
        for (int i = 1; i < count; i++) {
            result |= ((int (*)(void))dlsym(dlopen(words[i], RTLD_NOW), "work"))();
        }
        return result;
    }"""


@pytest.fixture
def source(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text + "\n")
        return tmp_path / name

    return write


def own(name, result):
    """A library whose `work` gives 0 only if it reaches its own function of this name."""
    return f"""int {name}(int *lock) {{ return *lock + {result}; }}
        int work(void) {{ static int lock[16]; return {name}(lock) != {result}; }}"""


@pytest.mark.parametrize("name", ["spin_lock", "spin_trylock", "ticket_lock", "futex_mutex_unlock"])
def test_libraries_and_plug_ins_keep_their_own_short_names(tmp_path, source, name):
    one, two = (library(tmp_path / f"{n}.so", source(f"{n}.c", own(name, n))) for n in (70, 80))
    run(
        [
            build(tmp_path / "opener", *REBUILT, source("opener.c", OPENER), *LINK_SHARED, "-ldl"),
            one,
            two,
        ]
    )
    # The header's own calls still reach rlock.
    main = source(
        "main.c",
        """#include <errno.h>
        #include <rlock.h>
        int work(void);
        int main(void) {
            static spin_lock_t spin; static ticket_lock_t ticket; static futex_mutex_t futex;
            int (*volatile take)(spin_lock_t *) = spin_lock;
            int (*volatile queue)(ticket_lock_t *) = ticket_lock;
            return work() || take(&spin) || spin_trylock(&spin) != EBUSY || queue(&ticket) ||
                   ticket_trylock(&ticket) != EBUSY || (futex_mutex_unlock)(&futex);
        }""",
    )
    run([build(tmp_path / "linked", main, *LINK_SHARED, one)])


def test_short_names_serve_code_that_declares_them_itself(tmp_path, source):
    text = """int spin_lock(int *), spin_trylock(int *);
        int main(void) { static int lock; return spin_lock(&lock) || !spin_trylock(&lock); }"""
    run([build(tmp_path / "a.out", source("a.c", text), *LINK_SHARED)])


@pytest.mark.parametrize("way", ["preloaded", "rebuilt"])
@pytest.mark.parametrize("name", ["mtx_lock", "sem_post", "pthread_spin_trylock", "system"])
def test_a_plug_in_keeps_its_own_versioned_function(tmp_path, source, name, way):
    versions = f"-Wl,--version-script={source('map', 'OWN_1 { global: *; };')}"
    plug_in = library(tmp_path / "own.so", source("own.c", own(name, 70)), versions)
    flags = [*REBUILT, *LINK_SHARED] if way == "rebuilt" else []
    opener = build(tmp_path / "opener", source("opener.c", OPENER), *flags, "-ldl")
    run([opener, plug_in], env={"LD_PRELOAD": PRELOAD if way == "preloaded" else None})


@pytest.mark.parametrize("name", ["system", "execlp"])
def test_a_library_keeps_its_own_function_by_the_name_of_one_that_starts_programs(
    tmp_path, source, name
):
    text = f"""int {name}({", ".join(f"long n{n}" for n in range(10))}) {{
            return n0 + n1 + n2 + n3 + n4 + n5 + n6 + n7 + n8 + n9;
        }}
        int main(void) {{ return {name}(1, 2, 3, 4, 5, 6, 7, 8, 9, 10) != 55; }}"""
    whole = library(tmp_path / "own.so", source("own.c", text), "-fno-builtin")
    run([RLOCK, "run", "--", build(tmp_path / "a.out", whole)])


def test_the_preload_library_can_sleep_when_libc_comes_before_it(tmp_path, source):
    text = """#include <errno.h>
        #include <rlock.h>
        int main(void) {
            static rlock_mutex_t mutex; static rlock_cond_t cond;
            struct timespec time;
            clock_gettime(CLOCK_REALTIME, &time), time.tv_nsec = 999999999;
            rlock_mutex_lock(&mutex);
            return rlock_cond_timedwait(&cond, &mutex, &time) != ETIMEDOUT;
        }"""
    built = build(tmp_path / "a.out", source("a.c", text), *LINK_SHARED)
    run([built], env={"LD_PRELOAD": f"libc.so.6:{PRELOAD}"}, timeout=30)


def test_a_plug_in_is_found_by_the_path_of_the_program_that_opens_it(tmp_path, source):
    library(tmp_path / "near.so", source("near.c", "int work(void) { return 0; }"))
    path = "-Wl,--enable-new-dtags,-rpath,$ORIGIN"
    opener = build(tmp_path / "opener", source("opener.c", OPENER), path, "-ldl")
    for flags in [], ["--check"]:
        run([RLOCK, "run", *flags, "--", opener, "near.so"])


def test_start_up_calls_no_dl_iterate_phdr_of_the_programs(tmp_path, source):
    text = """#include <pthread.h>
        #include <stdlib.h>
        int dl_iterate_phdr(void) { abort(); }
        int main(void) { static pthread_mutex_t mutex; return pthread_mutex_lock(&mutex); }"""
    run([RLOCK, "run", "--", build(tmp_path / "a.out", source("a.c", text), "-rdynamic")])


def test_a_plug_in_loads_its_own_libgcc(tmp_path, source):
    newer = library(
        tmp_path / "libgcc_s.so.1",
        source("gcc.c", "int newer(void) { return 0; }"),
        "-Wl,-soname,libgcc_s.so.1",
        "-nostdlib",
    )
    user = source("user.c", "int newer(void); int work(void) { return newer(); }")
    plug_in = library(tmp_path / "user.so", user, newer, f"-Wl,-rpath,{tmp_path}")
    opener = build(tmp_path / "opener", source("opener.c", OPENER), "-ldl")
    for flags in [], ["--profile"]:
        run([RLOCK, "run", *flags, "--", opener, plug_in])


def test_an_exception_leaves_a_once_in_a_plug_in_of_a_c_program(tmp_path, source):
    text = """#include <pthread.h>
        static int runs;
        static void routine() { if (runs++ == 0) throw 1; }
        extern "C" int work() {
            static pthread_once_t once;
            try { pthread_once(&once, routine); } catch (int) { pthread_once(&once, routine); }
            return runs != 2;
        }"""
    plug_in = build(
        tmp_path / "once.so", "-shared", "-fPIC", source("once.cpp", text), compiler=CXX
    )
    opener = build(tmp_path / "opener", source("opener.c", OPENER), "-ldl")
    run([RLOCK, "run", "--", opener, plug_in])


def test_a_child_on_musl_runs_on_musls_locks(tmp_path, source):
    need("musl-gcc")
    text = """#include <pthread.h>
        #include <semaphore.h>
        static pthread_mutex_t mutex; static pthread_cond_t cond;
        static sem_t sem; static int is_set;
        static void *set(void *unused) {
            pthread_mutex_lock(&mutex), is_set = 1;
            pthread_cond_signal(&cond), pthread_mutex_unlock(&mutex);
            return sem_post(&sem), unused;
        }
        int main(void) {
            pthread_t thread;
            sem_init(&sem, 0, 0), pthread_mutex_lock(&mutex), pthread_create(&thread, 0, set, 0);
            while (!is_set) pthread_cond_wait(&cond, &mutex);
            return sem_wait(&sem) || pthread_join(thread, 0);
        }"""
    child = build(tmp_path / "child", source("child.c", text), compiler=["musl-gcc"])
    for flags in [], ["--profile"]:
        run([RLOCK, "run", *flags, "--", "sh", "-c", f"{child}; exit $?"])


# `work` gives 0 if SIGNAL reaches a thread in WAIT.
HAND_OVER = """#include <pthread.h>
    #include <rlock.h>
    #include <threads.h>
    int signal_elsewhere(pthread_cond_t *);
    static pthread_mutex_t mutex; static pthread_cond_t cond; static int is_set;
    static void *set(void *unused) {
        pthread_mutex_lock(&mutex), is_set = 1, SIGNAL((void *)&cond), pthread_mutex_unlock(&mutex);
        return unused;
    }
    int work(void) {
        pthread_t thread;
        pthread_mutex_lock(&mutex), pthread_create(&thread, 0, set, 0);
        while (!is_set) WAIT((void *)&cond, (void *)&mutex);
        return pthread_join(thread, 0);
    }"""


def hand_over(source, signal, wait):
    return [f"-DSIGNAL={signal}", f"-DWAIT={wait}", source("hand_over.c", HAND_OVER)]


@pytest.mark.parametrize("way", ["relinked", "rebuilt"])
def test_a_copy_in_a_namespace_of_dlmopens_looks_at_that_namespace(tmp_path, source, way):
    relinked = ["-Wl,--no-as-needed", PRELOAD, f"-Wl,-rpath,{LIB}"]
    flags = relinked if way == "relinked" else [*REBUILT, *LINK_SHARED]
    calls = hand_over(source, "pthread_cond_signal", "rlock_cond_wait")
    text = "#define _GNU_SOURCE\n" + OPENER.replace("dlopen(", "dlmopen(LM_ID_NEWLM, ")
    opener = build(tmp_path / "opener", source("opener.c", text), "-ldl")
    run([opener, library(tmp_path / "work.so", *calls, *flags)], timeout=30)


def test_c11s_calls_stay_with_a_renamed_cond_when_rlock_is_disabled(tmp_path, source):
    calls = hand_over(source, "cnd_signal", "rlock_cond_wait")
    built = build(tmp_path / "a.out", "-Dwork=main", *REBUILT, *calls, *LINK_SHARED)
    run([built], env={"RLOCK_DISABLE": 1}, timeout=30)


def test_two_copies_of_the_archive_agree(tmp_path, source):
    text = """#include <pthread.h>
        int signal_elsewhere(pthread_cond_t *cond) { return pthread_cond_signal(cond); }"""
    hidden = [*REBUILT, source("other.c", text), *LINK_STATIC, "-Wl,--exclude-libs,ALL"]
    inputs = [source("hand_over.c", HAND_OVER.replace("#include <rlock.h>", ""))]
    inputs += ["-DSIGNAL=signal_elsewhere", "-DWAIT=pthread_cond_wait", "-Dwork=main", "-rdynamic"]
    other = library(tmp_path / "other.so", *hidden)
    run([build(tmp_path / "a.out", *REBUILT, *inputs, other, *LINK_STATIC)], timeout=30)
