"""ncsd: the round-trip time between any two hosts, for about one probe a second from each.

The names in each package's ``__all__`` are the public interface; everything else may change.
"""

from ncsd.errors import InputError, NcsdError

__version__ = "0.3.0.dev0"

__all__ = ["InputError", "NcsdError", "__version__"]
