"""How a host's name or a tag is spelt as DNS labels, and read back."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

Branch = Literal["host", "nearest"]

_MAX_LABEL = 63
_ESCAPE = "__"
# Whatever stub resolvers refuse in a name, a dot that would leave a label empty, and an underscore
# that could be taken for the start of an escape.
_ODD = re.compile(r"[^A-Za-z0-9_.-]|_(?=_)|\A\.|\.(?=\.|\Z)")
_ESCAPED = re.compile(rb"__([0-9a-f]{2})")


class Subject(NamedTuple):
    """What a DNS name is about: a host's name under ``host``, or a tag under ``nearest``."""

    branch: Branch
    text: str

    @classmethod
    def read(cls, branch: Branch, labels: Sequence[bytes]) -> "Subject":
        """Letters become lower case unless they are escaped. Any labels can be read."""
        dotted = b".".join(label.replace(b".", b"__2e") for label in labels)
        joined = dotted.lower().replace(b"__.", b"")
        if branch == "nearest" and b"." in joined:
            value, _, key = joined.rpartition(b".")
            joined = key + b"=" + value
        raw = _ESCAPED.sub(lambda match: bytes([int(match[1], 16)]), joined)
        return cls(branch, raw.decode(errors="surrogateescape"))

    def labels(self, *, keep_case: bool = False) -> list[bytes]:
        """With ``keep_case`` capitals are escaped, which tells ``Web`` from ``web``."""
        key, _, value = self.text.partition("=")
        if self.branch == "host":
            key, value = "", self.text
        elif not (key and value):
            key, value = self.text, ""
        parts = _spelt(value, keep_case).split(".") if value else []
        parts += [_spelt(key, keep_case).replace(".", "__2e")] if key else []
        return [label.encode() for part in parts for label in _broken(part)]

    def folded(self) -> "Subject":
        return Subject(self.branch, self.text.lower())

    def parents(self) -> set["Subject"]:
        """The names between this one and its branch. They exist, even if they have no records."""
        labels = self.labels()
        return {self.read(self.branch, labels[at:]).folded() for at in range(1, len(labels))}


def _spelt(text: str, keep_case: bool) -> str:
    text = _ODD.sub(_escaped, text)
    return re.sub("[A-Z]", _escaped, text) if keep_case else text


def _escaped(match: re.Match[str]) -> str:
    return "".join(f"{_ESCAPE}{byte:02x}" for byte in match[0].encode())


def _broken(part: str) -> Iterator[str]:
    room = _MAX_LABEL - len(_ESCAPE)
    while len(part) > _MAX_LABEL:
        yield part[:room] + _ESCAPE
        part = part[room:]
    yield part
