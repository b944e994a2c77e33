"""Find the lock that threads wait for, and the locks that can deadlock.

`rlock.profile()` and `rlock.check()` are the way in. The classes here are their reports.
"""

from ._check import Check, Finding, Step, Use, check
from ._profile import ContendedLock, Place, Profile, profile
from ._recording import Frame

__all__ = [
    "Check",
    "ContendedLock",
    "Finding",
    "Frame",
    "Place",
    "Profile",
    "Step",
    "Use",
    "check",
    "profile",
]
