"""docs/guide/tutorial.md, as a reader would type it."""

import json
import os
import re
import shutil

from commands import run
from paths import RLOCK, ROOT

PAGE = (ROOT / "docs/guide/tutorial.md").read_text()


def test_the_tutorial_finds_the_hot_lock_and_its_fix_works(tmp_path):
    (tmp_path / "docs/guide").mkdir(parents=True)
    shutil.copy(ROOT / "docs/guide/tutorial_server.c", tmp_path / "docs/guide")
    script = ["trap 'kill $! 2>/dev/null || true' EXIT", "exec 2>&1"]
    for language, text in re.findall(r"^```(console|diff)\n(.*?)^```", PAGE, re.M | re.S):
        if language == "console":
            script += re.findall(r"^\$ (.*)", text, re.M)
            continue
        lines, source = (
            text.splitlines(True),
            (tmp_path / "docs/guide" / "tutorial_server.c").read_text(),
        )
        old, new = ("".join(it[1:] for it in lines if it[0] != sign) for sign in "+-")
        assert old in source
        (tmp_path / "fixed.c").write_text(source.replace(old, new))
        script.append("cp fixed.c server.c")
    script = [line for line in script if not line.startswith("go ") or shutil.which("go")]
    # Where Yama forbids a debugger, the page's own way out applies.
    if os.path.exists("/proc/sys/kernel/yama") and os.getuid() != 0:
        script = [line.replace("rlock run --", "rlock run --profile --") for line in script]

    path = f"{RLOCK.parent}:{os.environ['PATH']}"
    output = run(["sh", "-ec", "\n".join(script)], cwd=tmp_path, env={"PATH": path}, timeout=300)
    before, after = (
        json.loads((tmp_path / f"{it}.json").read_text()) for it in ("before", "after")
    )
    for shown in re.findall(r"^1\. .*|held from .*", PAGE, re.M):
        assert shown in output
    # One request in five asks the database, which takes a millisecond or more.
    [lock] = before["profile"]["locks"]
    holds = lock["holds"]
    assert holds["longest_ns"] > 1e6
    assert holds["holds"] / 10 * 1e6 / before["elapsed_ns"] < holds["held_share"] < 1.5
    # By the server's own count, few requests wait at all after the fix.
    served = max(int(line.split()[0]) for line in (tmp_path / "after.log").open())
    assert after["profile"]["waits"] / served < lock["waits"] / holds["holds"] / 2
