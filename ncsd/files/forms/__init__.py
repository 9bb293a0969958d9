"""The forms of other programs, one module each.

Most turn their file into the rows of a plain table, and the one reader does the rest. Such a module
has ``NAME``, ``recognises(head)`` and ``rows(label, lines)``, and a place in `detect`'s list.
"""

from collections.abc import Iterator, Sequence

from ncsd.files.cells import guard, is_number

# For each row, its line in the file and its cells. A lone string is a title.
Rows = Iterator[tuple[int, Sequence[str] | str]]
# The column in which a form says that a row also stands for the other direction.
BOTH_WAYS = "both ways"


def as_header(names: Sequence[str]) -> list[str]:
    """Marks the names that are numbers, such as years, which the reader would take for data."""
    return [guard(name, among_numbers=True) if is_number(name) else name for name in names]
