"""`rlock report FILE`: a saved report shows the same again, and a damaged one is refused."""

import codecs
import json
import resource

import pytest
from diagnosed import rlock


@pytest.fixture(scope="module")
def saved(program, tmp_path_factory):
    """A report's JSON, and the text that the run showed."""
    path = tmp_path_factory.mktemp("saved") / "report.json"
    command = [program("linked", "header_shared"), "named", "caf\u00e9"]
    text = rlock("run", "--profile", "--check", "--json", path, *command).stderr
    return path.read_text(encoding="utf-8"), text


RESAVED = {
    "unchanged": str.encode,
    "bom_and_crlf": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "new_field": lambda text: json.dumps({"new": 1, **json.loads(text)}, sort_keys=True).encode(),
}


@pytest.mark.parametrize("change", RESAVED)
def test_a_saved_report_shows_the_same_again(saved, tmp_path, change):
    (tmp_path / "file").write_bytes(RESAVED[change](saved[0]))
    done = rlock("report", "file", "--flamegraph", "f.svg", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, saved[1])
    assert "caf\u00e9" in (tmp_path / "f.svg").read_text(encoding="utf-8")


BROKEN = [
    ("truncated", lambda text: text.encode()[: len(text) // 2]),
    ("empty", lambda _: b""),
    ("not an rlock report", lambda _: b'{"version": 1}'),
    ("not an rlock report", lambda _: b"\x7fELF\xff\0"),
    ("version 2", lambda text: text.replace('"version": 1', '"version": 2').encode()),
    ("missing field `command`", lambda text: text.replace('"command"', '"other"').encode()),
    ("not in UTF-8", lambda text: text.encode("latin-1")),
    ("line 2 is not in UTF-8", lambda text: text.encode().replace(b"\n", b"\n\xff", 1)),
    ("other text before the report", lambda text: f"```json\n{text}```".encode()),
    ("whole number", lambda text: text.replace('"version": 1', '"version": 1.0').encode()),
]


@pytest.mark.parametrize(("cause", "change"), BROKEN, ids=[cause for cause, _ in BROKEN])
def test_a_bad_report_is_refused_with_its_cause(saved, tmp_path, cause, change):
    (tmp_path / "file").write_bytes(change(saved[0]))
    done = rlock("report", "file", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (125, "")
    assert cause in done.stderr


def test_an_oversized_report_is_refused(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.truncate(1 << 30)
    assert "too large" in rlock("report", tmp_path / "file").stderr


@pytest.mark.parametrize("beside", ["lock_count", "instances", "locked_at"])
def test_an_unknown_field_costs_no_memory(program, diagnose, tmp_path, beside):
    diagnose("--profile", program("contention"), "ten_waiters")
    saved = tmp_path / "report.json"
    field = f'"later": [{"0," * 8_000_000}0], "{beside}"'
    saved.write_text(saved.read_text().replace(f'"{beside}"', field, 1))
    limit = 128 << 20
    done = rlock(
        "report", saved, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    )
    assert (done.returncode, "1. hot_lock" in done.stdout) == (0, True)
