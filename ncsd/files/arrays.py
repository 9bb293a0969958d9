"""Reads and writes .npy and .npz, without pickle and within the size limits."""

import math
import tokenize
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.forms import market, matlab
from ncsd.files.notes import WrongForm
from ncsd.files.output import replacing
from ncsd.files.source import PathLike, Source, opened
from ncsd.solvers.arrays import Floats

_MAX_ARRAYS = 1000
_CHUNK_BYTES = 1 << 22
_DAMAGE = (
    ValueError,
    TypeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    RuntimeError,
)


def read_arrays(path: PathLike) -> dict[str, NDArray[Any]]:
    """Every array of an .npz, by name."""
    with opened(path) as source:
        if source.format != "npz":
            raise InputError(f"{source.label} is not an .npz file")
        return load_arrays(source)


def write_arrays(path: PathLike, /, **arrays: ArrayLike) -> None:
    """Write an .npz, at exactly ``path``, that `read_arrays` and `numpy.load` open."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(values), allow_pickle=False)


def load_arrays(source: Source) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz or a .mat, or the only one of another form under the empty name."""
    if source.format == "mat":
        return matlab.arrays(source)
    if source.format == "mtx":
        return {"": market.dense(source)}
    try:
        if source.format == "npy":
            return {"": _read_npy(source.label, source.stream)}
        with zipfile.ZipFile(source.stream) as archive:
            return _read_npz(source.label, archive)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source.label} is damaged or cut short: {error}") from error


def choose_array(
    source: Source,
    arrays: Mapping[str, NDArray[Any]],
    key: str | Sequence[str] | None,
    *,
    dimensions: Sequence[int],
) -> tuple[str, NDArray[Any]]:
    """The array that the user or else the command asked for, and its label for messages."""
    if source.format in ("npy", "mtx"):
        return source.label, arrays[""]
    if source.member is not None:
        fitting = [source.member] if source.member in arrays else []
    else:
        preferred = [key] if isinstance(key, str) else key or []
        fitting = [name for name in preferred if name in arrays][:1]
        tables = [name for name, a in arrays.items() if a.ndim in dimensions]
        if source.format == "mat":  # where a vector has two dimensions too
            tables = [name for name in tables if min(arrays[name].shape) > 1] or tables
        fitting = fitting or tables or list(arrays)
    if len(fitting) == 1:
        return f"{source.label}:{fitting[0]}", arrays[fitting[0]]
    listed = ", ".join(f"{name!r} {values.shape}" for name, values in arrays.items())
    problem = f"has no array '{source.member}'; it holds" if source.member else "holds"
    raise InputError(f"{source.label} {problem} {listed}: pick one as {source.label}:NAME")


def as_floats(label: str, values: NDArray[Any]) -> Floats:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{label} holds {values.dtype.name} values: real numbers are needed")
    return np.ascontiguousarray(values, dtype=np.float64)


def _read_npz(label: str, archive: zipfile.ZipFile) -> dict[str, NDArray[Any]]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise WrongForm(
            f"{label} is a zip archive, but neither an .npz nor an .xlsx: "
            "save the sheet as CSV, or unpack the archive"
        )
    if len(members) > _MAX_ARRAYS:
        raise limits.too_large(label, _MAX_ARRAYS, "arrays")
    if sum(member.file_size for member in members) > limits.MAX_BYTES:
        raise limits.too_large(f"{label}, unpacked,", limits.MAX_BYTES, "bytes")
    arrays = {}
    for member in members:
        name = member.filename.removesuffix(".npy")
        with archive.open(member) as file:
            arrays[name] = _read_npy(f"{label}:{name}", file)
            while file.read(_CHUNK_BYTES):  # the checksum is compared only at the end
                pass
    return arrays


def _read_npy(label: str, file: IO[bytes]) -> NDArray[Any]:
    """Unlike numpy.load, check the header's claims before allocating, and read from pipes."""
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, which are unsafe to load: "
            "save it with .astype(float) or .astype(str)"
        )
    count = math.prod(shape)
    if count > limits.MAX_VALUES:
        raise limits.too_large(label, limits.MAX_VALUES, "values")
    if (size := count * dtype.itemsize) > limits.MAX_BYTES:
        raise limits.too_large(label, limits.MAX_BYTES, "bytes")
    data = bytearray()
    while len(data) < size and (chunk := file.read(min(_CHUNK_BYTES, size - len(data)))):
        data += chunk
    if len(data) < size:
        raise InputError(f"{label} is cut short: it has {len(data):,} of {size:,} bytes of data")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")
