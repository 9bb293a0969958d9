"""The ``ncsd`` command."""

import signal
import sys

__all__ = ["main"]


def main() -> None:
    """Run the command named in ``sys.argv``, and exit."""
    if sys.argv[1:2] in (["server"], ["node"]):
        # Before the slow imports. A SIGHUP now waits until the daemon is serving.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from ncsd.cli import app

    app.main()
