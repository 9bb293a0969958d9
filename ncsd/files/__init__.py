"""Reading and writing users' tables. What is not in ``__all__`` is here for the commands alone."""

from ncsd.files._arrays import read_arrays as read_arrays
from ncsd.files._arrays import write_arrays as write_arrays
from ncsd.files._latency import Latency, read_latency
from ncsd.files._output import check_output as check_output
from ncsd.files._output import replacing as replacing
from ncsd.files._records import Records as Records
from ncsd.files._records import has_columns as has_columns
from ncsd.files._records import read_records as read_records
from ncsd.files._stream import RowStream as RowStream
from ncsd.files._stream import stream_rows as stream_rows
from ncsd.files._table import Table, read_table
from ncsd.files._write import RowWriter as RowWriter
from ncsd.files._write import write_latency, write_table
from ncsd.files._write import write_records as write_records

__all__ = ["Latency", "Table", "read_latency", "read_table", "write_latency", "write_table"]
