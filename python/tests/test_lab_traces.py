"""How a trace shows: as text, as HTML and as a chart."""

from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib import pyplot
from rlock import lab
from rlock.lab._outcome import Change, Outcome, Read, Starvation, Step

matplotlib.use("agg")


def step(thread, source, states, **fields):
    plain = Step(thread, "acquire", "cell", 7, source, (), (), (), tuple(states.split()))
    return replace(plain, **fields)


def outcome(trace, **fields):
    threads = len(trace[0].states) if trace else 2
    schedule = [it.thread for it in trace]
    plain = Outcome("Mine", threads, "sc", "deadlock", "It hangs.", tuple(trace), schedule)
    return replace(plain, **fields)


TAKE = step(0, "self.flag = 1", "holding running", changes=(Change("flag", "0", "1"),))
SPIN = step(1, "while self.flag:", "holding spinning", reads=(Read("flag", "1"),), spin=True)
SLEEP = step(1, "lab.park()", "holding asleep", notes=("sleeps",))
FREE = step(0, "self.flag = 0", "done asleep", changes=(Change("flag", "1", "0", buffered=True),))
FLUSH = step(0, "", "done asleep", line=0, changes=(Change("flag", "1", "0"),), flush=True)
HANG = outcome([TAKE, *[SPIN] * 10, SLEEP, FREE, FLUSH])


@pytest.fixture(autouse=True)
def terminal_and_figures(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    yield
    pyplot.close("all")


def cells(shown):
    page = ElementTree.fromstring(shown._repr_html_())
    return [[" / ".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


def bars(ax):
    """Each kind of bar, as (thread, first step, last step)."""
    found = {}
    for collection in ax.collections:
        if not collection.get_label().startswith("_"):
            spans = found[collection.get_label()] = []
        for box in (path.get_extents() for path in collection.get_paths()):
            spans.append((round((box.y0 + box.y1) / 2), round(box.x0 + 0.5), round(box.x1 - 0.5)))
    return found


def test_text_has_the_verdict_and_then_a_column_for_each_thread():
    assert str(HANG).splitlines() == [
        "Mine: It hangs.",
        "",
        "step | thread 0                  | thread 1",
        "-----+---------------------------+--------------------------",
        "   1 | self.flag = 1             |",
        "     |   flag: 0 -> 1            |",
        "   2 |                           | while self.flag:",
        "     |                           |   flag is 1",
        "     |                           |   spins",
        "   3 |                           | while self.flag:",
        "     |                           |   flag is 1",
        "     |                           |   spins",
        "4-11 |                           |   spins for 8 more steps",
        "  12 |                           | lab.park()",
        "     |                           |   sleeps",
        "  13 | self.flag = 0             |",
        "     |   flag: 1 -> 0 (buffered) |",
        "  14 |   flag: 1 -> 0            |",
        "",
        "Steps of each thread: [2, 11]. Wasted in spinning: [0, 10].",
    ]


def test_html_has_the_same_columns_and_sets_no_text_colour():
    rows = cells(HANG)
    assert rows[:2] == [["step", "thread 0", "thread 1"], ["1", "self.flag = 1 / flag: 0 -> 1", ""]]
    assert rows[4] == ["4-11", "", "spins for 8 more steps"]
    assert "color:" not in HANG._repr_html_().replace("color:inherit", "")


def test_the_students_text_stays_text():
    text = "<b>$\\x$ & </td>"
    marked = replace(TAKE, source=text, reads=(Read(text, text),), notes=(text,))
    result = outcome([marked], problem=None, name=text, message=text, starvation_message=text)
    assert "".join(ElementTree.fromstring(result._repr_html_()).itertext()).count(text) == 7
    result.plot().figure.canvas.draw()
    assert "\x1b" not in str(outcome([replace(TAKE, source="# \x1b[2J")], message="\x1b[2J"))


def test_a_line_without_source_goes_by_its_number():
    assert "acquire, line 7" in str(outcome([replace(TAKE, source="")]))


def test_a_long_line_wraps_inside_its_column():
    text = str(outcome([replace(TAKE, source="x" * 200), SPIN]))
    assert max(map(len, text.splitlines())) <= 80 and text.count("x") == 200


def test_a_long_trace_keeps_both_ends_and_says_what_it_left_out():
    rows = cells(outcome([TAKE, SPIN] * 500))
    assert len(rows) == 122 and (rows[1][0], rows[-1][0]) == ("1", "1000")
    assert rows[61][0].startswith("880 rows are left out")


def test_many_threads_share_a_column():
    result = outcome([step(49, "pass", "running " * 50)])
    assert cells(result) == [["step", "50 threads"], ["1", "thread 49 / pass"]]


def test_the_chart_shows_who_runs_spins_sleeps_and_holds():
    assert bars(HANG.plot()) == {
        "holds the lock": [(0, 2, 13)],
        "waits for the CPU": [(0, 2, 12), (1, 1, 1)],
        "sleeps": [(1, 13, 14), (1, 15, 15)],
        "runs": [(0, 1, 1), (0, 13, 13), (1, 12, 12)],
        "spins": [(1, 2, 11)],
        "store reaches memory": [(0, 14, 14)],
    }


def test_the_chart_shows_two_holders_after_the_last_step():
    result = outcome([TAKE, step(1, "self.flag = 1", "holding holding")])
    assert bars(result.plot())["holds the lock"] == [(0, 2, 2), (0, 3, 3), (1, 3, 3)]


def test_a_thread_that_is_switched_out_in_release_is_seen_to_block_the_others():
    result = lab.run(lab.locks.TestAndSet, schedule=[0, 0, 1, 1, 0])
    found = bars(result.plot())
    assert found["spins"] == [(1, 3, 4)]
    assert found["is in release()"] == [(0, 3, 5), (1, 8, 8)]


def test_a_pass_shows_its_starving_run_or_else_only_its_verdict():
    fair = outcome([], problem=None, message="All is well.")
    assert str(fair) == "Mine: All is well." and cells(fair) == []
    assert bars(fair.plot()) == {}
    unfair = replace(fair, starvation=Starvation(1, (TAKE, SPIN), 1))
    assert [row[0] for row in cells(unfair)][1:] == ["1", "These steps can repeat for ever:", "2"]
    assert cells(unfair.starvation) == cells(unfair)
    assert "can repeat for ever" in str(unfair.starvation)
    assert list(unfair.plot().lines[0].get_xdata()) == [1.5, 1.5]
