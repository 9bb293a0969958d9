"""A server's settings."""

from dataclasses import dataclass

from ncsd.errors import InputError
from ncsd.service.settings import DaemonSettings, check_name, check_range
from ncsd.wire.fleet import MAX_LANDMARKS


@dataclass(frozen=True, kw_only=True)
class ServerSettings(DaemonSettings):
    """Each field means what the flag of ``ncsd server`` does."""

    listen: str = "127.0.0.1:7400"
    store: str | None = None
    landmarks: tuple[str, ...] = ()
    lease_s: float = 20.0
    max_hosts: int = 250_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.store and not self.store.startswith(("redis://", "rediss://", "unix://")):
            raise InputError("--store is a Redis URL, like redis://127.0.0.1:6379/0")
        if len(self.landmarks) > MAX_LANDMARKS:
            raise InputError(f"--landmark can name at most {MAX_LANDMARKS} hosts")
        for name in self.landmarks:
            check_name("--landmark", name)
        check_range("--lease", self.lease_s, 1, 3600)
        check_range("--max-hosts", self.max_hosts, 1, 10_000_000)
