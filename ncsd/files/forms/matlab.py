"""The matrices of a MATLAB .mat up to version 7, through SciPy."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.source import Source

_FOR_EACH_HOST = ("names", "lat", "lon")


def arrays(source: Source) -> dict[str, NDArray[Any]]:
    from scipy import io

    stream: Any = source.stream  # SciPy's stubs know only of paths
    try:
        with warnings.catch_warnings(action="ignore"):
            shapes = {
                name: shape
                for name, shape, kind in io.whosmat(stream)
                if name == "names" or kind not in ("cell", "char", "struct", "object", "function")
            }
            if sum(map(math.prod, shapes.values())) > limits.MAX_VALUES:
                raise limits.too_large(source.label, limits.MAX_VALUES, "values")
            stream.seek(0)
            loaded: dict[str, Any] = dict(io.loadmat(stream, variable_names=list(shapes)))
        found = {}
        for name in shapes:
            values = loaded[name]
            if not isinstance(values, np.ndarray):
                values = values.tocoo().toarray()
            elif values.dtype.hasobject:
                values = np.array(["".join(map(str, cell.flat)) for cell in values.flat])
            # MATLAB has no array of fewer than two dimensions.
            found[name] = values.ravel() if name in _FOR_EACH_HOST or values.size == 1 else values
    except InputError:
        raise
    except Exception as error:  # SciPy passes on whatever a damaged file leads to
        raise InputError(f"{source.label} is a damaged MATLAB file: {error}") from error
    if not found:
        raise InputError(f"{source.label} has no matrix outside a struct or a cell: save it alone")
    return found
