"""The flags that the three commands share, and the checks made before any work."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from ncsd.cli.flags import option
from ncsd.errors import InputError

PlotOption = Annotated[Path | None, option("Also draw the result: .png, .svg or .pdf.")]


def check_outputs(
    out: Path | None,
    plot: Path | None,
    inputs: Iterable[Path | None],
    *,
    endings: tuple[str, ...] = (".csv", ".npy"),
) -> None:
    """Refuse now what could not be written later, or would overwrite an input."""
    from ncsd.files import check_output

    if out:
        check_output(out, endings=endings)
        files = (re.sub(r"(?i)(?<=\.npz):[^/]*$", "", str(path)) for path in inputs if path)
        if any(os.path.realpath(file) == os.path.realpath(out) for file in files):
            raise InputError(f"cannot write {out}: it is also an input")
    if plot:
        check_output(plot, endings=(".png", ".svg", ".pdf"))
        import matplotlib  # noqa: F401  (a missing extra is reported before the work)
