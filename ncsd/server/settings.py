"""A server's settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ncsd.errors import InputError
from ncsd.limits import MAX_LANDMARKS
from ncsd.service.settings import DaemonSettings, check_name, check_range
from ncsd.wire.addresses import as_ip
from ncsd.wire.target_rule import check_probeable, read_networks
from ncsd.wire.targets import MAX_TARGETS, TargetRequest


@dataclass(frozen=True, kw_only=True)
class ServerSettings(DaemonSettings):
    """Each field means what the flag of ``ncsd server`` does."""

    listen: str = "127.0.0.1:7400"
    store: str | None = field(default=None, repr=False)  # it may hold a password
    landmarks: tuple[str, ...] = ()
    landmark_count: int = MAX_LANDMARKS
    lease_s: float = 20.0
    max_hosts: int = 250_000
    max_pairs: int = 16_000_000
    metrics_by: str | None = None
    target_networks: tuple[str, ...] = ()
    targets: Mapping[str, TargetRequest] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("--landmark-count", self.landmark_count, 2, MAX_LANDMARKS)
        if len(self.landmarks) > self.landmark_count:
            raise InputError(f"--landmark can name at most {self.landmark_count} hosts")
        for name in self.landmarks:
            check_name("--landmark", name)
        if self.metrics_by is not None:
            check_name("--metrics-by", self.metrics_by)
            if "=" in self.metrics_by:
                raise InputError("--metrics-by is the key of tags KEY=value, with no '='")
        check_range("--lease", self.lease_s, 1, 3600)
        check_range("--max-pairs", self.max_pairs, 0, 10**10)
        check_range("--max-hosts", self.max_hosts, 1, 10_000_000)
        self._check_targets()

    def _check_targets(self) -> None:
        networks = read_networks(self.target_networks)
        object.__setattr__(self, "target_networks", tuple(map(str, networks)))
        if len(self.targets) > MAX_TARGETS:
            raise InputError(f"give at most {MAX_TARGETS:,} of --target")
        if self.targets and not networks:
            raise InputError("--target needs a --target-network that holds its address")
        for name, request in self.targets.items():
            check_name("--target", name)
            if as_ip(host := request.endpoint()[1].host):
                check_probeable(host, networks)
