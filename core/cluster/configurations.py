"""How the views of a group that elects are shared out among its configurations and voters."""

from collections.abc import Collection, Sequence
from typing import Final

VIEWS_EACH: Final = 10**9
"""Configuration c has the views from c times this. At one a second, they last for 30 years."""


def configuration_of(view: int) -> int:
    return view // VIEWS_EACH


def leader_of(view: int, voters: Sequence[int]) -> int:
    return voters[view % VIEWS_EACH % len(voters)]


def next_view(first: int, voters: Sequence[int], leader: int) -> int:
    """The earliest from `first` on that this voter leads."""
    return first + (voters.index(leader) - first % VIEWS_EACH) % len(voters)


def is_majority(some: Collection[int], voters: Collection[int]) -> bool:
    return 2 * sum(voter in some for voter in voters) > len(voters)
