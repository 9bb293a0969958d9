"""A MatrixMarket file, through SciPy."""

import io
from typing import Any

from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.lines import read_lines
from ncsd.files.source import Source


def matrix(source: Source) -> Any:
    """An array, or SciPy's COO matrix if the file lists coordinates."""
    from scipy.io import mminfo, mmread

    # SciPy takes neither a byte-order mark nor every line end.
    text = "".join(f"{line.strip()}\n" for line in read_lines(source)).lstrip().encode()
    try:
        height, width, count, form, field, _ = mminfo(io.BytesIO(text))
        if (height * width if form == "array" else count) > limits.MAX_VALUES:
            raise limits.too_large(source.label, limits.MAX_VALUES, "values")
        if field == "complex" or not height * width:
            raise ValueError("real numbers are needed")
        return mmread(io.BytesIO(text))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{source.label} is not valid MatrixMarket: {error}") from error


def dense(source: Source) -> NDArray[Any]:
    """What the file does not list is 0."""
    found = matrix(source)
    if found.shape[0] * found.shape[1] > limits.MAX_VALUES:
        label = f"{source.label}, as a dense table (ncsd complete takes it with --sparse),"
        raise limits.too_large(label, limits.MAX_VALUES, "values")
    values: NDArray[Any] = found.toarray() if hasattr(found, "toarray") else found
    return values
