"""The information server: who is in the fleet, the landmarks, and answers for any pair."""

from ncsd.server.daemon import run_server
from ncsd.server.settings import ServerSettings

__all__ = ["ServerSettings", "run_server"]
