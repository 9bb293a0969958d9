"""What benchmarks share: registration, and a line for each figure."""

from tests.figures.pinned import shown

registered = {}


def benchmark(function):
    """Register a function as ``topic.name``."""
    registered[f"{function.__module__.rpartition('.')[2]}.{function.__name__}"] = function
    return function


def report(label, value, unit=""):
    print(f"  {label:<64} {shown(value):>10} {unit}".rstrip(), flush=True)


def report_all(figures):
    for label, value in figures.items():
        report(label, value)
