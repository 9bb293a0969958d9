"""Reading and writing users' tables."""

from ncsd.files._arrays import read_arrays, write_arrays
from ncsd.files._latency import Latency, read_latency
from ncsd.files._output import check_output, replacing
from ncsd.files._records import Records, read_records
from ncsd.files._stream import RowStream, stream_rows
from ncsd.files._table import Table, read_table
from ncsd.files._write import RowWriter, write_latency, write_records, write_table

__all__ = [
    "Latency",
    "Records",
    "RowStream",
    "RowWriter",
    "Table",
    "check_output",
    "read_arrays",
    "read_latency",
    "read_records",
    "read_table",
    "replacing",
    "stream_rows",
    "write_arrays",
    "write_latency",
    "write_records",
    "write_table",
]
