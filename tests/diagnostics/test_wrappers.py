"""The profile names the function that held a lock, whatever took the lock for it."""

import gzip
import json
import re

import pytest

# The functions of the text's first holder, up to the thread's own.
HOLDERS = {
    "notify": "held from notify",
    "behind_inline_wrapper": "held from behind_inline_wrapper",
    "unlocks_itself": "held until unlocks_itself",
    "behind_wrapper": "held until end in behind_wrapper",
    "behind_two_wrappers": "held until end in close_table in behind_two_wrappers",
    "ends_in_tail_call": "held from ends_in_tail_call in run_scenario",
    "inline_then_tail_call": "held from inline_then_tail_call in both_inline",
    "ends_in_tail_call initialised": "held from ends_in_tail_call until run_scenario",
}


@pytest.mark.parametrize("words", HOLDERS)
def test_every_output_names_the_holder(program, diagnose, tmp_path, words):
    flags = "--profile --flamegraph flame --pprof pprof --trace trace"
    text = diagnose(flags, program("wrappers"), *words.split()).text
    holder = words.split()[0]
    shown = " ".join(re.sub(r"\(.*\)", "", text[text.index("% held") + 2 :]).split())
    assert shown.startswith(HOLDERS[words] + " "), text
    assert f"<title>{holder}\N{NO-BREAK SPACE}" in (tmp_path / "flame").read_text(encoding="utf-8")
    assert holder.encode() in gzip.decompress((tmp_path / "pprof").read_bytes())
    events = json.loads((tmp_path / "trace").read_text())["traceEvents"]
    first_hold = next(event for event in events if event["ph"] == "b")
    assert f"{holder} (" in first_hold["args"]["at"]
