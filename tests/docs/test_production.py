"""The systemd unit and the container image of docs/guide/production.md."""

import json
import re
import shlex

from commands import need, run, run_unchecked
from paths import RLOCK, ROOT


def block(language):
    page = (ROOT / "docs/guide/production.md").read_text()
    [text] = re.findall(rf"^```{language}\n(.*?)^```", page, re.M | re.S)
    return text


def test_systemd_accepts_the_unit(tmp_path):
    need("systemd-analyze")
    unit = tmp_path / "cache.service"
    unit.write_text(block("ini").replace("/usr/bin/rlock", str(RLOCK)))
    done = run_unchecked(["systemd-analyze", "verify", unit])
    # A setting that systemd does not know is only a warning.
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


def test_the_unit_and_the_image_start_their_program():
    need("memcached")
    unit = shlex.split(re.search("^ExecStart=(.*)", block("ini"), re.M)[1])
    image = json.loads(re.search("^ENTRYPOINT (.*)", block("dockerfile"), re.M)[1])
    for _, *arguments in unit, image:
        arguments = [word.removeprefix("/usr/bin/") for word in arguments]
        assert run([RLOCK, *arguments, "--version"]).startswith("memcached ")
