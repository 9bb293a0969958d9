"""The links of an SNDlib network, native or XML. They are undirected."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, compress, dropwhile

from ncsd import InputError
from ncsd.files.forms import BOTH_WAYS, Rows
from ncsd.files.forms.markup import parse_xml

NAME = "SNDlib"
_HEADER = ("name", "from", "to", "capacity", "routing cost")
_XML_PATHS = ("{*}source", "{*}target", "{*}preInstalledModule/{*}capacity", "{*}routingCost")
# <id> ( <source> <target> ) <capacity> <capacity's cost> <routing cost> ...
_LINK = re.compile(r"([^\s(]+)\s*\(\s*(\S+)\s+([^\s)]+)\s*\)(?:\s*([^\s(]+)\s+\S+\s+(\S+))?")

_Links = Iterator[tuple[int, Sequence[str]]]


def recognises(head: Sequence[str]) -> bool:
    if head[0].startswith("<"):
        return any("sndlib.zib.de" in line or "<networkStructure" in line for line in head)
    return re.match(r"\?SNDlib|(META|NODES|LINKS)\s*\($", head[0]) is not None


def rows(label: str, lines: Iterator[str]) -> Rows:
    numbered = dropwhile(lambda row: not row[1], enumerate(map(str.strip, lines), 1))
    first = next(numbered)
    links = list((_of_xml if first[1][0] == "<" else _of_native)(label, chain([first], numbered)))
    if not links:
        raise InputError(f"{label} is an SNDlib file without links: the network's file is needed")
    # A capacity or a cost that is 0 throughout was never filled in.
    used = [at < 3 or any(link[at].strip("0.") for _, link in links) for at in range(len(_HEADER))]
    yield 0, (*compress(_HEADER, used), BOTH_WAYS)
    for number, link in links:
        yield number, (*compress(link, used), "1")


def _of_xml(label: str, numbered: Iterator[tuple[int, str]]) -> _Links:
    root = parse_xml(label, (line for _, line in numbered))
    for number, link in enumerate(root.iterfind(".//{*}links/{*}link"), 1):
        yield number, (link.get("id", ""), *(link.findtext(p, "").strip() for p in _XML_PATHS))


def _of_native(label: str, numbered: Iterator[tuple[int, str]]) -> _Links:
    inside = False
    for number, line in numbered:
        if not inside or not line or line.startswith("#"):
            inside |= re.fullmatch(r"LINKS\s*\(", line) is not None
        elif line == ")":
            return
        elif link := _LINK.match(line):
            yield number, link.groups("")
        else:
            raise InputError(f"{label}, line {number}: a link is 'NAME ( FROM TO ) ...'")
    if inside:
        raise InputError(f"{label} is cut short: its LINKS section is never closed")
