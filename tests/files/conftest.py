import logging

import pytest


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes exactly as given, and return the path."""

    def save(content, name="in.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def notes(caplog):
    """The lines that say what was read, and the warnings, each as one text."""
    caplog.set_level(logging.INFO, "ncsd.files")

    def of_level(level):
        return "\n".join(r.getMessage() for r in caplog.records if r.levelno == level)

    return lambda: (of_level(logging.INFO), of_level(logging.WARNING))
