"""An install of what is in build/, for the tests that use rlock as its users do."""

import pytest
from commands import run
from compiler import make_once
from paths import BUILD, ROOT


@pytest.fixture(scope="session")
def installed(shared_tmp):
    """The prefix, which is a folder named `rlock`. It has no manual."""
    home = shared_tmp / "installed"

    def install():
        # A build folder of its own, since other tests rewrite build/share.
        (home / "build/share").mkdir(parents=True)
        for name in "bin", "lib":
            (home / "build" / name).symlink_to(BUILD / name)
        variables = [f"BUILD={home / 'build'}", f"PREFIX={home / 'rlock'}"]
        run(["make", "--old-file=all", "--old-file=manual", "install", *variables], cwd=ROOT)

    return make_once(home, install) / "rlock"
