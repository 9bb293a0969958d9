"""Parses XML for the forms that are written in it."""

from collections.abc import Iterator
from xml.etree import ElementTree

from ncsd import InputError
from ncsd.files.lines import whole_text


def parse_xml(label: str, lines: Iterator[str]) -> ElementTree.Element:
    text = whole_text(label, lines, "XML").lstrip()
    if "<!ENTITY" in text:
        raise InputError(f"{label} defines XML entities, which can unpack without bound")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{label} is not valid XML: {error}") from error
