"""ncsd: the round-trip time between any two hosts, from about 32 probed references each.

The names in each package's ``__all__`` are the public interface; everything else may change.
"""

from ncsd.errors import InputError, NcsdError

__version__ = "0.1.0"

__all__ = ["InputError", "NcsdError", "__version__"]
