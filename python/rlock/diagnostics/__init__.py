"""Find the lock that threads wait for, and the locks that can deadlock.

`rlock.profile()` and `rlock.check()` are the way in. The classes here are their reports.
"""

from ._check import Check, Finding, Gap, Step, Use, check
from ._profile import Bottleneck, ContendedLock, OtherWait, Place, Profile, profile
from ._report import Frame

__all__ = [
    "Bottleneck",
    "Check",
    "ContendedLock",
    "Finding",
    "Frame",
    "Gap",
    "OtherWait",
    "Place",
    "Profile",
    "Step",
    "Use",
    "check",
    "profile",
]
