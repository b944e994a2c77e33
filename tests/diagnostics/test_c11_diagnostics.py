"""What the diagnostics see of C11's locks and of `sem_t`."""

from diagnosed import FINDINGS, marked, place


def test_c11s_mutex_is_profiled_by_the_programs_lines(program, diagnose):
    [lock] = diagnose("--profile", program("threads")).locks
    assert lock["name"] == "outer"
    assert place(lock["holders"][0]["locked_at"]) == marked("threads.c", "hold")
    assert place(lock["waiters"][0]["stack"]) == marked("threads.c", "visit")


def test_c11s_mutexes_are_checked(program, diagnose):
    outcome = diagnose("--check", program("threads"))
    assert (outcome.status, outcome.findings) == (FINDINGS, [("order_cycle", "inner", "outer")])


def test_a_semaphores_wait_is_profiled_with_its_poster(program, diagnose):
    waits = diagnose("--profile", program("threads")).report["profile"]["other_waits"]
    [wait] = [it for it in waits if it["kind"] == "semaphore"]
    assert (wait["name"], place(wait["stack"])) == ("ready", marked("threads.c", "wait"))
    assert place(wait["wakers"][0]["stack"]) == marked("threads.c", "post")
