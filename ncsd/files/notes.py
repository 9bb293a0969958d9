"""Tells the user what was read, and what looks wrong with it.

Both go to the logger ``ncsd.files``, which the command line prints on standard error. So a command
that calls a reader has nothing more to do.
"""

import logging
from collections.abc import Sequence

from ncsd import InputError
from ncsd.files.cells import quoted
from ncsd.wording import some_of

_LISTED = 6
_log = logging.getLogger("ncsd.files")


class WrongForm(InputError):
    """The file is in no form that this job reads. `opened` adds the list of those."""


def say_read(label: str, form: str, *facts: str) -> None:
    _log.info("read %s as %s: %s", label, form, "; ".join(filter(None, facts)))


def doubt(message: str) -> None:
    _log.warning("%s", message)


def listed(names: Sequence[str]) -> str:
    return some_of(names, _LISTED, quoted)


def left_out(names: Sequence[str]) -> str:
    return f"left out {listed(names)}" if names else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
