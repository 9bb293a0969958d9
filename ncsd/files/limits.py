"""The most that a file may hold. docs/files.md states the same figures."""

from ncsd import InputError

MAX_BYTES = 1 << 30  # of a file, and of what it unpacks to
MAX_JSON_BYTES = 1 << 28  # also of XML and of a workbook: parsed, they take ten times as much
MAX_LINE_CHARACTERS = 1 << 24
MAX_LINES = 30_000_000  # every pair of 5,000 hosts, a row each
MAX_VALUES = 1 << 27  # 1 GiB of float64
MAX_SHEET_CELLS = 1 << 24  # also of a graph's edges by their attributes
MAX_SHEET_ROWS = 1 << 20  # Excel's own
MAX_XML_TAGS = 5_000_000
MAX_HOSTS = 10_000
MAX_NAME_CHARACTERS = 253


def too_large(source: object, limit: int, what: str) -> InputError:
    amount = f"{limit >> 20:,} MiB" if what == "bytes" else f"{limit:,} {what}"
    return InputError(f"{source} is too large: the limit is {amount}")
