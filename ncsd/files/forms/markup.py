"""Parses XML for the forms that are written in it."""

from collections.abc import Iterator
from xml.etree import ElementTree

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.lines import whole_text


def parse_xml(label: str, lines: Iterator[str]) -> ElementTree.Element:
    text = whole_text(label, lines, "XML").lstrip()
    refuse_entities(label, text.encode())
    if text.count("<") > limits.MAX_XML_TAGS:
        raise limits.too_large(label, limits.MAX_XML_TAGS, "tags")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{label} is not valid XML: {error}") from error


def refuse_entities(label: str, xml: bytes) -> None:
    if b"<!ENTITY" in xml.replace(b"\0", b""):  # in UTF-16 too
        raise InputError(f"{label} defines XML entities, which can unpack without bound")
