"""The ``ncsd`` command.

Each module here without a leading underscore is the command of that name, and defines
``command``. It imports what it runs inside that function, so that ``ncsd --help`` starts at once.
"""

from ncsd.cli._app import main

__all__ = ["main"]
