"""The first table of a Markdown document. The text above it may state a unit."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

from ncsd.files.forms import Rows, as_header
from ncsd.files.notes import doubt

NAME = "a Markdown table"
_RULE = re.compile(r"(?=.*\|)(?=\||.*(---|:))\|?\s*:?-+:?\s*(\|\s*:?-+:?\s*)*\|?")
_MARKUP = re.compile(r"(\*{1,3}|_{2}|`)(.+?)\1|\[(.+?)\]\(\S*\)")


def recognises(head: Sequence[str]) -> bool:
    barred = [line for line in head if "|" in line]
    return any(_is_rule(line) for line in barred[1:4])


def rows(label: str, lines: Iterator[str]) -> Rows:
    numbered = enumerate(lines, 1)
    for (number, line), (_, following) in pairwise(numbered):
        if "|" in line and _is_rule(following):
            yield number, as_header(_cells(line))
            break
        if line.strip():
            yield number, line
    ended = gap = False
    # A row is known to be one only when no rule follows it, which would make it a header.
    for (number, line), (_, following) in pairwise(chain(numbered, [(0, "")])):
        if "|" not in line:
            ended, gap = ended or bool(line.strip()), True
        elif _is_rule(following):
            doubt(f"{label}, line {number}: another table starts here, and is left out")
            return
        elif not ended and (not gap or line.lstrip().startswith("|")):
            yield number, _cells(line)
        elif line.lstrip().startswith("|"):
            doubt(
                f"{label}, line {number}: the table has ended, so the rows from here are left out"
            )
            return


def _is_rule(line: str) -> bool:
    return _RULE.fullmatch(line.strip()[:2000].rstrip(": ")) is not None


def _cells(line: str) -> list[str]:
    inner = re.sub(r"^\||(?<!\\)\|$", "", line.strip())
    cells = (cell.strip() for cell in re.split(r"(?<!\\)\|", inner))
    plain = (m[2] or m[3] if (m := _MARKUP.fullmatch(cell)) else cell for cell in cells)
    return [re.sub(r"\\([|_*])", r"\1", cell) for cell in plain]
