"""The flags that the commands share, and the checks made before any work."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ncsd.cli.flags import option
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.files import ColumnChoice

PlotOption = Annotated[Path | None, option("Also draw the result: .png, .svg or .pdf.")]


@dataclass(frozen=True)
class ColumnFlags:
    columns: Annotated[
        str | None,
        option(
            "The columns to use: headers, patterns or numbers, as in 'a,s*,4-6'. "
            "ROLE=COLUMN says what one holds, as in rtt=avg, weight=OSPF or id=customer.",
            "LIST",
        ),
    ] = None
    skip_columns: Annotated[str | None, option("The columns to leave out.", "LIST")] = None

    @contextmanager
    def choosing(self) -> Iterator["ColumnChoice"]:
        """Read the files inside this block. What applied to none of them is then refused."""
        from ncsd.files import ColumnChoice

        choice = ColumnChoice.parse(self.columns, self.skip_columns)
        yield choice
        choice.refuse_unused()


def check_outputs(
    out: Path | None,
    plot: Path | None,
    inputs: Iterable[Path | None],
    *,
    endings: tuple[str, ...] = (".csv", ".npy"),
) -> None:
    """Refuse now what could not be written later, or would overwrite an input."""
    from ncsd.files import check_output
    from ncsd.files.source import split_member

    if out:
        check_output(out, endings=endings)
        files = (split_member(str(path))[0] for path in inputs if path)
        if any(os.path.realpath(file) == os.path.realpath(out) for file in files):
            raise InputError(f"cannot write {out}: it is also an input")
    if plot:
        check_output(plot, endings=(".png", ".svg", ".pdf"))
        import matplotlib  # noqa: F401  (a missing extra is reported before the work)
