"""Decodes an input into lines, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.notes import WrongForm
from ncsd.files.source import Source

# What other code pages look like when read as Western European: a word of accented letters
# alone, or a symbol inside a word.
_SYMBOL = r"[£¥¦§¨ª¬¯±³¶¸¹¼½¾¿¡¤¢†‡ˆ‰‹›ƒ˜Ÿ]"  # noqa: RUF001
_NOT_WESTERN = re.compile(rf"[^\x00-\x7f\xa0]{{4}}|{_SYMBOL}[^\W\d]|[^\W\d]{_SYMBOL}")
# Not a title such as "[ms]", nor a name such as "[::1]".
JSON_START = re.compile(r'[\s\ufeff]*(\{\s*("|\}|$)|\[\s*([\[{\]]|$|[-0-9.]+\s*,))')


def read_lines(source: Source, *, endless: bool = False) -> Iterator[str]:
    """Yield each line, without its end, as soon as it arrives. ``endless`` lifts the size limit."""
    encoding = _encoding(source.stream.peek(4)[:4])
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    text = io.TextIOWrapper(source.stream, encoding, errors)
    number = size = 0
    try:
        while line := text.readline(limits.MAX_LINE_CHARACTERS + 1):
            number += 1
            size += len(line)
            if len(line) > limits.MAX_LINE_CHARACTERS:
                line = _finish_long_line(text, line, f"{source.label}, line {number},")
            if number > limits.MAX_LINES and not endless:
                raise limits.too_large(source.label, limits.MAX_LINES, "lines")
            if size > limits.MAX_BYTES and not endless:
                raise limits.too_large(source.label, limits.MAX_BYTES, "bytes")
            if "\0" in line:
                raise WrongForm(f"{source.label} is not text: line {number} has a zero byte")
            if not line.isascii():
                line = _mend(line, f"{source.label}, line {number}")
            yield line.rstrip("\n\x1a")  # DOS ends a file with Ctrl-Z
    except UnicodeError as error:
        raise InputError(f"{source.label} is damaged {encoding} text: {error}") from error
    finally:
        if not text.closed:
            text.detach()


def whole_text(label: str, lines: Iterable[str], form: str) -> str:
    """For a form that is parsed all at once."""
    kept, size = [], 0
    for line in lines:
        kept.append(line)
        size += len(line) + 1
        if size > limits.MAX_JSON_BYTES:
            raise limits.too_large(f"{label}, as {form},", limits.MAX_JSON_BYTES, "bytes")
    return "\n".join(kept)


def _finish_long_line(text: io.TextIOWrapper, start: str, where: str) -> str:
    """Only JSON, which often comes as one line, may pass the limit for a line."""
    if not JSON_START.match(start):
        raise limits.too_large(where, limits.MAX_LINE_CHARACTERS, "characters")
    line = start if start.endswith("\n") else start + text.readline(limits.MAX_JSON_BYTES)
    if len(line) > limits.MAX_JSON_BYTES:
        raise limits.too_large(where, limits.MAX_JSON_BYTES, "bytes")
    return line


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _mend(line: str, where: str) -> str:
    """Read a line that is not UTF-8 as Windows-1252, if it makes sense so."""
    raw = line.replace("\ufeff", "").encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        western = raw.decode("cp1252", "replace")
    if "\ufffd" in western or _NOT_WESTERN.search(western):
        raise InputError(
            f"{where}: the text is neither UTF-8 nor Western European (Windows-1252), "
            "and its code page cannot be told: save the file as UTF-8"
        )
    return western
