"""Setting up a process that runs daemons: its loop, signals, BLAS and open-file limit."""

import asyncio
import gc
import resource
import signal
import sys
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from threadpoolctl import threadpool_limits

_MOST_OPEN_FILES = 1 << 18
_THREAD_TURN_S = 0.001


def run_until_signalled(
    main: Callable[[asyncio.Event], Coroutine[Any, Any, None]],
    signals: Iterable[int] = (signal.SIGTERM, signal.SIGINT),
    *,
    light: bool = False,
) -> None:
    """Run ``main``, which should end cleanly once one of the signals has set its event.

    A ``light`` process does without uvloop, whose speed is not worth 2 MB on every host.
    """

    async def with_signals() -> None:
        stop = asyncio.Event()
        for number in signals:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await main(stop)

    raise_open_file_limit()
    # A full collection stops the loop for as long as it takes to walk every record.
    gc.freeze()
    gc.set_threshold(10_000, 10, 100)
    # After each system call the loop waits this long for the GIL, for each thread that is busy.
    sys.setswitchinterval(_THREAD_TURN_S)
    with (
        threadpool_limits(1),
        asyncio.Runner(loop_factory=None if light else _loop_factory()) as runner,
    ):
        runner.run(with_signals())


def raise_open_file_limit() -> int:
    """Raise the limit as far as is allowed, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_OPEN_FILES)
    # macOS has a lower ceiling than the hard limit that it reports.
    while wanted > soft >= 0:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (ValueError, OSError):
            wanted //= 2
        else:
            return wanted
    return soft if soft >= 0 else _MOST_OPEN_FILES


def share_of_files(share: float, most: int = _MOST_OPEN_FILES) -> int:
    """How many sockets one use may hold.

    HTTP clients have a half of the open files. Calls to the server have a quarter, and calls to
    peers and DNS clients a sixteenth each, which leaves an eighth for state, probes and the rest.
    """
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return min(most, int(share * (soft if soft >= 0 else _MOST_OPEN_FILES)))


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop
