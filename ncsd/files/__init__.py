"""Reading and writing users' tables. What is not in ``__all__`` is here for the commands alone."""

from ncsd.files.arrays import read_arrays as read_arrays
from ncsd.files.arrays import write_arrays as write_arrays
from ncsd.files.choice import ColumnChoice as ColumnChoice
from ncsd.files.latency import Latency, read_latency
from ncsd.files.latency import load_latency as load_latency
from ncsd.files.output import check_output as check_output
from ncsd.files.output import replacing as replacing
from ncsd.files.records import NamedColumns as NamedColumns
from ncsd.files.records import has_columns as has_columns
from ncsd.files.records import read_records as read_records
from ncsd.files.stream import RowStream as RowStream
from ncsd.files.stream import stream_rows as stream_rows
from ncsd.files.table import Table, read_table
from ncsd.files.table import load_table as load_table
from ncsd.files.write import RowWriter as RowWriter
from ncsd.files.write import write_latency, write_table
from ncsd.files.write import write_records as write_records

__all__ = ["Latency", "Table", "read_latency", "read_table", "write_latency", "write_table"]
