"""A mistake of our own in the handling of one command."""

import itertools
import logging

from harmonia.errors import InputError

log = logging.getLogger(__name__)
_numbers = itertools.count(1)


class Fault(InputError):
    """It follows from the command and the data, so every replica meets it and replies alike."""


def contain(error: Exception) -> Fault:
    """Log the mistake, ever more rarely, since a client may repeat its command for ever."""
    if (number := next(_numbers)).bit_count() == 1:
        log.error("Harmonia has failed on a command (%d so far)", number, exc_info=error)
    return Fault(f"Harmonia failed on this command ({type(error).__name__}); see its log")
