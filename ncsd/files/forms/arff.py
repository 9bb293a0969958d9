"""Weka's ARFF, dense or sparse. SciPy's reader takes neither sparse rows nor string attributes."""

import re
from collections.abc import Iterator, Sequence

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.forms import Rows, as_header

NAME = "ARFF"
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[^\s,{{}}%]+")


def recognises(head: Sequence[str]) -> bool:
    return head[0].lower().startswith(("@relation", "@attribute"))


def rows(label: str, lines: Iterator[str]) -> Rows:
    numbered = enumerate(map(str.strip, lines), 1)
    names, zeros = [], []
    for number, line in numbered:
        if attribute := _ATTRIBUTE.match(line):
            names.append(_unquoted(attribute[1]))
            # What a sparse row leaves out is 0, which for a list of values is the first.
            values = _tokens(attribute[2]) if attribute[2].startswith("{") else []
            zeros.append(values[0] if values else "0")
        elif line.lower().startswith("@data"):
            yield number, as_header(names)
            break
    else:
        raise InputError(f"{label} starts as ARFF, but has no @data line")
    for count, (number, line) in enumerate(numbered):
        if count * len(names) > limits.MAX_VALUES:
            raise limits.too_large(label, limits.MAX_VALUES, "values")
        tokens = _tokens(line)
        if not line.startswith("{"):
            if tokens:
                yield number, tokens
            continue
        cells = zeros.copy()
        try:
            for index, value in zip(tokens[::2], tokens[1::2], strict=True):
                cells[range(len(cells)).index(int(index))] = value
        except ValueError:
            raise InputError(
                f"{label}, line {number}: a sparse row is {{index value, ...}}, "
                f"with indices from 0 to {len(cells) - 1}"
            ) from None
        yield number, cells


def _tokens(text: str) -> list[str]:
    return [_unquoted(token) for token in _TOKEN.findall(text) if token[0] != "%"]


def _unquoted(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1:-1]) if token[0] in "'\"" else token
