"""p2psim's E2EGraph topology, in which the King data set comes.

``node N`` lines are followed by ``A,B RTT``: microseconds, the same both ways, negative if lost.
"""

import re
from collections.abc import Iterator, Sequence

from ncsd import InputError
from ncsd.files.cells import quoted
from ncsd.files.forms import BOTH_WAYS, Rows

NAME = "p2psim's King format"
_PAIR = re.compile(r"\s*([0-9]+)\s*,\s*([0-9]+)\s+(\S+)\s*")
_OTHER = re.compile(r"\s*(#|$|node\s+[0-9]+(\s|$)|topology\s|failure_model\s)")
_NODE = re.compile(r"node\s+[0-9]+(\s+[A-Za-z]\w*)?")


def recognises(head: Sequence[str]) -> bool:
    return any(_NODE.fullmatch(line) for line in head[:4]) and all(
        _OTHER.match(line) or _PAIR.fullmatch(line) for line in head[:4]
    )


def rows(label: str, lines: Iterator[str]) -> Rows:
    yield 1, ("from", "to", "rtt (us)", BOTH_WAYS)
    for number, line in enumerate(lines, 1):
        if pair := _PAIR.fullmatch(line):
            yield number, (pair[1], pair[2], "" if pair[3][0] == "-" else pair[3], "1")
        elif not _OTHER.match(line):
            raise InputError(f"{label}, line {number}: {quoted(line)} is not 'A,B microseconds'")
