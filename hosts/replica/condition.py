"""The condition of a replica, which says what its next step may do."""

from enum import Enum
from typing import NamedTuple


class _Traits(NamedTuple):
    frozen: bool
    """The protocol hears nothing and says nothing, and requests are refused."""
    busy: bool
    """The store is at long work, so reads are turned away and those that it holds reassured."""
    patient: bool
    """A refused client is told that the group is at work, so that it does not give up."""
    meaning: str


class Condition(Enum):
    """`assess` has all the transitions. A replica beats in every condition but `HUNG`."""

    # fmt: off
    #                  frozen busy   patient
    HUNG =     _Traits(True,  False, False, "its store or its disk makes no progress")
    LOADING =  _Traits(True,  True,  True,  "its store loads a snapshot, or replays the disk's log")
    BLOCKED =  _Traits(True,  True,  True,  "its store is at long work, and is given no more")
    FENCING =  _Traits(True,  False, False, "it has no group yet, or waits out an older promise")
    SLOW =     _Traits(False, True,  True,  "work has waited for its store for a tick or more")
    DELAYED =  _Traits(False, False, True,  "the store of a peer is slow")
    SERVING =  _Traits(False, False, False, "nothing is in its way")
    # fmt: on

    def __init__(self, frozen: bool, busy: bool, patient: bool, meaning: str) -> None:
        self.frozen, self.busy, self.patient = frozen, busy, patient
        self.at_ease = not (frozen or busy)


HUNG, LOADING, BLOCKED, FENCING, SLOW, DELAYED, SERVING = Condition


def assess(
    hung: bool, loading: bool, overloaded: bool, fenced: bool, slow: bool, peer_is_slow: bool
) -> Condition:
    """The first that applies. It follows from these facts alone, whatever came before.

    A replica is `fenced` once it has a group, and its promises of earlier terms have ended. That is
    how a new view or epoch waits out the leases of the old one.
    """
    if hung:
        return HUNG
    if loading:
        return LOADING
    if overloaded or (slow and not fenced):
        return BLOCKED
    if not fenced:
        return FENCING
    if slow:
        return SLOW
    return DELAYED if peer_is_slow else SERVING
