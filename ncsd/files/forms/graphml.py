"""The edges of a GraphML file, with their attributes.

They keep the file's order, which loads without a header follow, and which NetworkX would lose.
"""

import re
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

from ncsd.files import limits
from ncsd.files.forms import BOTH_WAYS, Rows
from ncsd.files.forms.markup import parse_xml

NAME = "GraphML"
_OWN = ("from", "to", "name", BOTH_WAYS)


def recognises(head: Sequence[str]) -> bool:
    return head[0].startswith("<") and any("<graphml" in line for line in head)


def rows(label: str, lines: Iterator[str]) -> Rows:
    """A row's number is that of its edge."""
    root = parse_xml(label, lines)
    keys = {key.get("id", ""): key for key in root.iterfind("{*}key")}
    titles = {name: key.get("attr.name", name) for name, key in keys.items()}
    graph = root.find("{*}graph")
    undirected = graph is not None and graph.get("edgedefault") == "undirected"
    nodes = _node_names(root, titles)
    edges = root.findall(".//{*}edge")
    # One attribute may have several keys: NetworkX writes one for each type of its values.
    defaults: dict[str, str] = {}
    for name, key in keys.items():
        if key.get("for", "all") in ("edge", "all") and "attr.name" in key.attrib:
            default = key.findtext("{*}default", "").strip()
            defaults[titles[name]] = defaults.get(titles[name]) or default
    if len(edges) * len(defaults) > limits.MAX_SHEET_CELLS:
        raise limits.too_large(label, limits.MAX_SHEET_CELLS, "cells")
    has_ids = len({edge.get("id") for edge in edges}) == len(edges)
    yield 0, (*_OWN, *(f"edge {title}" if title.lower() in _OWN else title for title in defaults))
    for number, edge in enumerate(edges, 1):
        ends = (nodes.get(end, end) for end in (edge.get("source", ""), edge.get("target", "")))
        both = edge.get("directed", "false" if undirected else "true") in ("false", "0")
        data = defaults | _data(edge, titles)
        name = edge.get("id", "") if has_ids else ""
        yield number, (*ends, name, str(int(both)), *(data[title] for title in defaults))


def _data(element: Element, titles: dict[str, str]) -> dict[str, str]:
    found = ((data.get("key", ""), data.text or "") for data in element.iterfind("{*}data"))
    return {titles.get(key, key): text.strip() for key, text in found}


def _node_names(root: Element, titles: dict[str, str]) -> dict[str, str]:
    """Where ids are only serial numbers, as in the Topology Zoo, distinct labels replace them."""
    names = {}
    for node in root.iterfind(".//{*}node"):
        data = {title.lower(): value for title, value in _data(node, titles).items()}
        names[node.get("id", "")] = data.get("label") or data.get("name") or node.get("id", "")
    serial = all(re.fullmatch(r"n?[0-9]+", name) for name in names)
    return names if serial and len(set(names.values())) == len(names) else {}
