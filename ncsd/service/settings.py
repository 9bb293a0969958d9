"""The settings that both daemons take."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ncsd.errors import InputError
from ncsd.limits import ModelName
from ncsd.positioning.model.prediction import check_model
from ncsd.wire.addresses import Address
from ncsd.wire.base import NAME_RULE, is_name


@dataclass(frozen=True, kw_only=True)
class DaemonSettings:
    """Each field means what the flag of that name does. Without ``state_dir``, nothing is kept."""

    listen: str
    state_dir: Path | None = None
    token_file: Path | None = None
    read_token_file: Path | None = None
    open_reads: bool = False
    insecure: bool = False
    allow_host: Sequence[str] | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    model: ModelName = "auto"
    rate_limit: int = 50_000
    dns_listen: str | None = None
    dns_rate_limit: int = 100

    def __post_init__(self) -> None:
        if self.token_file and self.insecure:
            raise InputError("give --token-file or --insecure, not both")
        if self.read_token_file and not self.token_file:
            raise InputError("--read-token-file needs --token-file, or writes would stay open")
        if self.read_token_file and self.open_reads:
            raise InputError("give --read-token-file or --open-reads, not both")
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        self._allowed_hosts()
        check_model(self.model)
        check_range("--rate-limit", self.rate_limit, 1, 10_000_000)
        check_range("--dns-rate-limit", self.dns_rate_limit, 0, 10_000_000)

    def names(self) -> list[str]:
        """What these settings call the daemon's host."""
        return [Address.parse_listen(self.listen, 0).host, *self._allowed_hosts()]

    def _allowed_hosts(self) -> list[str]:
        if isinstance(self.allow_host, str):
            raise InputError("--allow-host takes a list of names")
        try:
            texts = [text.strip() for value in self.allow_host or () for text in value.split(",")]
            return [Address.parse(text, 0).host for text in texts]
        except InputError as error:
            raise InputError(f"--allow-host takes names like ncsd.example.org: {error}") from None


def check_range(flag: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{flag} must be from {lowest:,} to {highest:,}, not {value}")


def check_name(flag: str, name: str) -> None:
    if not is_name(name):
        raise InputError(f"{flag} {name[:300]!r} must have {NAME_RULE}")
