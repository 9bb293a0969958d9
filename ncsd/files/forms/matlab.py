"""The matrices of a MATLAB .mat up to version 7, through SciPy."""

import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.source import Source

_FOR_EACH_HOST = ("names", "lat", "lon")
_HEADER_BYTES, _COMPRESSED = 128, 15  # of the MAT-file format, level 5
_PIECE_BYTES = 1 << 14


def arrays(source: Source) -> dict[str, NDArray[Any]]:
    from scipy import io

    stream: Any = source.stream  # SciPy's stubs know only of paths
    try:
        _refuse_bomb(source)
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


def _refuse_bomb(source: Source) -> None:
    """A variable's shape does not bound what it unpacks to: one cell may hold anything."""
    stream, size = source.stream, 0
    order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := stream.read(8)) == 8:
        kind, left = struct.unpack(f"{order}II", tag)
        unpacker = zlib.decompressobj()
        while piece := stream.read(min(left, _PIECE_BYTES)):
            left -= len(piece)
            size += len(unpacker.decompress(piece) if kind == _COMPRESSED else piece)
            if size > limits.MAX_BYTES:
                raise limits.too_large(f"{source.label}, unpacked,", limits.MAX_BYTES, "bytes")
    stream.seek(0)
