"""Opens a file or a pipe: unpacks gzip, holds it to the size limit, and tells its format."""

import gzip
import io
import os
import stat
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias, cast

from ncsd import InputError
from ncsd.files import limits
from ncsd.files.notes import WrongForm

PathLike: TypeAlias = str | os.PathLike[str]
Format: TypeAlias = Literal["text", "xlsx", "npy", "npz", "mat", "mtx"]

_ARRAY_FORMS = {"npy": ".npy", "npz": ".npz", "mat": "a MATLAB file", "mtx": "MatrixMarket"}
_BEST_DEFLATE_RATIO = 1032
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook: save it as .xlsx or CSV",
    b"BZh91AY": "packed with bzip2: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"PAR1\x15": "a Parquet file: save it as CSV or .npy",
    b"\x89HDF": "an HDF5 file: save it as CSV or .npy",
    b"MATLAB 7.3": "in MATLAB's HDF5 format: save it with -v7",
    b"\x89PNG": "a picture, not a table",
    b"%PDF-": "a PDF document, not a table",
    b"version https://git-lfs": "a Git LFS pointer: fetch the real file with 'git lfs pull'",
}


@dataclass(frozen=True)
class Source:
    """An open input. ``member`` is the NAME of ``FILE.npz:NAME``; ``live`` marks a pipe."""

    label: str
    stream: io.BufferedReader
    format: Format
    member: str | None
    live: bool

    @property
    def array_form(self) -> str | None:
        """The form's name, if it holds arrays rather than cells."""
        return _ARRAY_FORMS.get(self.format)


@contextmanager
def opened(path: PathLike, accepted: str = "") -> Iterator[Source]:
    """Open ``path`` ("-" is standard input), and turn every failure to read into one message.

    ``accepted`` lists the forms that the caller reads, for a file that is in none of them.
    """
    label, member = split_member(os.fspath(path))
    try:
        with ExitStack() as stack:
            if label == "-":
                label, stream = "standard input", cast(io.BufferedReader, sys.stdin.buffer)
            else:
                stream = stack.enter_context(Path(label).open("rb"))
            status = os.fstat(stream.fileno())
            live = not stat.S_ISREG(status.st_mode)
            if status.st_size > limits.MAX_BYTES:
                raise limits.too_large(label, limits.MAX_BYTES, "bytes")
            if stream.peek(2).startswith(b"\x1f\x8b"):
                unpacked = stack.enter_context(gzip.GzipFile(fileobj=stream))
                if status.st_size * _BEST_DEFLATE_RATIO > limits.MAX_BYTES:
                    _refuse_bomb(label, unpacked)
                stream = cast(io.BufferedReader, unpacked)
            found = _format(label, stream.peek(32)[:200])
            if live and found in ("npz", "mat"):  # their readers seek
                stream = cast(io.BufferedReader, io.BytesIO(stream.read(limits.MAX_BYTES)))
            if found == "npz" and _is_workbook(stream):
                found = "xlsx"
            yield Source(label, stream, found, member, live)
    except WrongForm as error:
        forms = f". The accepted forms are {accepted}" if accepted else ""
        raise InputError(f"{error}{forms}") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{label} is damaged or cut short: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {label}: {error.strerror or error}") from error


def split_member(path: str) -> tuple[str, str | None]:
    file, _, member = path.rpartition(":")
    return (file, member) if file.lower().endswith((".npz", ".mat", ".xlsx")) else (path, None)


def _refuse_bomb(label: str, unpacked: gzip.GzipFile) -> None:
    """Unpacking is far faster than parsing, and the size in gzip's trailer can lie."""
    if unpacked.seek(limits.MAX_BYTES + 1) > limits.MAX_BYTES:
        raise limits.too_large(f"{label}, unpacked,", limits.MAX_BYTES, "bytes")
    unpacked.seek(0)


def _format(label: str, start: bytes) -> Format:
    for magic, problem in _FOREIGN.items():
        if start.startswith(magic):
            raise WrongForm(f"{label} is {problem}")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"MATLAB 5.0"):
        return "mat"
    if start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(b"%%MatrixMarket"):
        return "mtx"
    return "npz" if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) else "text"


def _is_workbook(stream: io.BufferedReader) -> bool:
    try:
        with zipfile.ZipFile(stream) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, RuntimeError):
        return False  # the reader of arrays reports the damage
