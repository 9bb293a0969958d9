"""What one cell means: a number, a missing value or a name."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from ncsd import InputError

MS_PER_UNIT = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}

_UNIT_WORDS = {
    spelling: unit
    for unit, prefixes in {
        "s": ("", ""),
        "ms": ("m", "milli"),
        "us": ("u", "micro", "µ", "μ"),
        "ns": ("n", "nano"),
    }.items()
    for prefix in prefixes
    for spelling in (prefix + stem for stem in ("s", "sec", "secs", "second", "seconds"))
}
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"}
    | {"-", "--", "–", "—", "?", "*", ".", "missing", "lost", "timeout", "unreachable"}  # noqa: RUF001
)
# A first column under one of these headers holds labels, even where they are numbers.
LABEL_HEADER = re.compile(
    r"(name|id|index|row|time|timestamp|date|datetime|epoch|interval|step|from|source|src|host"
    r"|node|link|region|sample|unnamed: 0)([ _]?(id|name|s|utc))?|(from|source|src)\W+\w+",
    re.IGNORECASE,
)
_SPACES = "\xa0\u202f\u2009"
_UNSEEN = str.maketrans(_SPACES, " " * len(_SPACES), "\u200b\xad")
# Readers drop a byte-order mark wherever it is, and some programs end a line at the other two.
_LOST = re.compile("[\ufeff\u2028\u2029]")
_ESCAPE = re.compile(r"\\u\{((?!d[89a-f]..\})(?:10|[1-9a-f])?[0-9a-f]{4})\}")
_GROUPING = rf"[ '\u2019{_SPACES}]"
_NUMBER = re.compile(
    rf"(?P<sign>[-+\u2212]?)"
    rf"(?P<digits>[0-9]{{1,3}}(?:{_GROUPING}[0-9]{{3}})+(?:[.,][0-9]+)?"
    r"|[1-9][0-9]{0,2}(?:,[0-9]{3})+\.[0-9]+|[1-9][0-9]{0,2}(?:,[0-9]{3}){2,}"
    r"|[1-9][0-9]{0,2}(?:\.[0-9]{3})+,[0-9]+"
    r"|[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+)"
    r"(?P<exponent>e[-+]?[0-9]+)?"
    rf"\s?(?P<unit>{'|'.join(_UNIT_WORDS)})?",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[0-9]{1,20}(?:\.[0-9]*)?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER_LIKE = re.compile(r"^[#\d]|\d[.,]\d")
_INFINITE = frozenset({"inf", "+inf", "-inf", "infinity", "-infinity", "∞"})
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\uff1d", "\uff0b", "\uff0d", "\uff20")
# A spreadsheet that expects semicolons starts a new cell at one, even inside our quotation marks.
_INNER_FORMULA = r"(?=['\" ]*[-=+@])"


class BadCell(ValueError):
    """A cell is not a number. The caller, who knows the place, turns this into an InputError."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None or cell.lower() in _INFINITE


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def is_word(cell: str) -> bool:
    """Text that can hardly be a mistyped number or a spreadsheet's error."""
    return is_text(cell) and (_is_guarded(cell) or not _NUMBER_LIKE.search(cell))


def unit_named(word: str) -> str | None:
    return _UNIT_WORDS.get(word.strip().removesuffix(".").lower())


def unit_in(label: str) -> str | None:
    """The unit that a header or a title states, as in ``rtt_us``, ``RTT (s)`` or ``in seconds``."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", label).lower()
    stated = re.findall(
        r"[(\[]\s*(\w+)\s*[)\]]|\b(?:in|units?[:=]?)\s+(\w+)\s*(?:$|[.,;:)])"
        r"|(?:rtt|latency|delay|ping|time|avg|mean|median|min|p50|value|duration|elapsed|^)"
        r"(?:[ _/,-]+|^)([^\W_]+)$",
        words,
    )
    units = {unit for groups in stated if (unit := unit_named("".join(groups)))}
    return units.pop() if len(units) == 1 else None


def guard(name: str, *, among_numbers: bool = False, alone: bool = False) -> str:
    """Put an apostrophe before a name that a spreadsheet would run, or we would misread.

    A header that stands ``alone`` above one column has no neighbour to show that it is one.
    """
    name = re.sub(f";{_INNER_FORMULA}", ";'", _escaped(name))
    risky = name.lstrip("' ").startswith(_FORMULA_STARTS) or _is_guarded(name)
    risky |= alone and name != "" and not is_word(name)
    return "'" + name if risky or (among_numbers and _misleads(name)) else name


def as_name(cell: str) -> str:
    """Undo `guard`, and spell names that look alike in one way."""
    name = cell[1:] if _is_guarded(cell) else cell
    if ";'" in name:
        name = re.sub(f";'{_INNER_FORMULA}", ";", name)
    name = _respelt(name)
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), name) if "\\" in name else name


def _respelt(name: str) -> str:
    return name if name.isascii() else unicodedata.normalize("NFC", name.translate(_UNSEEN)).strip()


def _escaped(name: str) -> str:
    r"""Write as ``\u{00a0}`` what a reader would respell, since two hosts may differ in that."""

    def escape(text: str, stays: Callable[[str], bool]) -> str:
        return "".join(each if stays(each) else f"\\u{{{ord(each):04x}}}" for each in text)

    name = _ESCAPE.sub(lambda found: r"\u{005c}" + found[0][1:], name)
    if _respelt(name) != name or _LOST.search(name):
        name = escape(name, str.isprintable)
    return name if _respelt(name) == name else escape(name, str.isascii)


def _is_guarded(cell: str) -> bool:
    if not cell.startswith("'"):
        return False
    rest = cell.lstrip("' ")
    return rest.startswith(_FORMULA_STARTS) or _misleads(rest) or bool(_NUMBER_LIKE.search(rest))


def _misleads(name: str) -> bool:
    return name != "" and (not is_text(name) or LABEL_HEADER.fullmatch(name) is not None)


def refuse_summary(name: str, where: str) -> None:
    """Check the name of a last row or column, where spreadsheets put their totals."""
    if name.casefold().rstrip(":") in ("total", "totals", "grand total", "sum", "average"):
        raise InputError(f"{where}: {quoted(name)} looks like a summary: remove or rename it")


def quoted(cell: str) -> str:
    """A cell as an error message shows it: short, with control characters escaped."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


class Numbers:
    """Reads the numbers of one file, holding them to one decimal mark.

    Times are returned in the first unit that a cell states. Only with ``times`` may the units
    differ, and does infinity stand for a lost probe.
    """

    def __init__(self, sample: Iterable[str] = (), *, delimiter: str = ",", times: bool = False):
        self.units: list[str] = []
        self.has_bare = False
        self._times = times
        self._likely_comma = delimiter == ";"
        stated = (m["digits"] for cell in sample if (m := _NUMBER.fullmatch(cell)))
        self.mark = next(filter(None, map(_evident_mark, stated)), None)

    def read(self, cell: str) -> float:
        if self.mark != "," and _PLAIN.fullmatch(cell):
            value = float(cell)
            self.mark = "." if "." in cell else self.mark
            self.has_bare |= value > 0
            return value
        return self._read_spelt(cell)

    def _read_spelt(self, cell: str) -> float:
        match = _NUMBER.fullmatch(cell)
        if match is None:
            if is_missing(cell) or (self._times and cell.lower() in _INFINITE):
                return math.nan
            kind = "finite " if cell.lower() in _INFINITE else ""
            raise BadCell(f"{quoted(cell)} is not a {kind}number")
        sign, digits, exponent, unit = match.groups()
        if not digits.isdigit():
            digits = self._with_point(digits)
        value = float(digits + (exponent or ""))
        if math.isinf(value):
            raise BadCell(f"{quoted(cell)} is not a finite number")
        if sign not in ("", "+"):
            value = -value
        if unit:
            return value * self._scale(cell, _UNIT_WORDS.get(unit.lower(), "us"))
        self.has_bare |= value > 0
        return value

    def _with_point(self, digits: str) -> str:
        if self.mark != "," and digits.replace(".", "", 1).isdigit():
            self.mark = "."
            return digits
        mark = _evident_mark(digits)
        if _MAY_BE_THOUSANDS.fullmatch(digits):
            mark = self.mark or ("," if self._likely_comma else None)
            if mark is None or "." in digits:
                whole, part = digits[:-4], digits[-3:]
                raise BadCell(
                    f"'{digits}' may be {whole}{part} or {whole} and a fraction: "
                    "save the numbers with a decimal point and no thousands separator"
                )
        if mark and self.mark and mark != self.mark:
            raise BadCell(
                f"{quoted(digits)} has the decimal mark '{mark}', "
                f"but earlier numbers have '{self.mark}': use one of them"
            )
        self.mark = self.mark or mark
        return re.sub(f"[^0-9{mark or ''}]", "", digits).replace(",", ".")

    def _scale(self, cell: str, unit: str) -> float:
        if unit not in self.units:
            if self.units and not self._times:
                raise BadCell(f"{quoted(cell)} is not in {self.units[0]}, as earlier cells are")
            self.units.append(unit)
        return MS_PER_UNIT[unit] / MS_PER_UNIT[self.units[0]]


def _evident_mark(digits: str) -> str | None:
    """The decimal mark, if these digits leave no doubt about it."""
    marks = [character for character in digits if character in ".,"]
    if not marks or _MAY_BE_THOUSANDS.fullmatch(digits):
        return None
    return "." if marks.count(marks[-1]) > 1 else marks[-1]
