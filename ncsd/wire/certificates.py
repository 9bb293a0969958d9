"""TLS contexts whose files can be changed under a running daemon."""

import functools
import logging
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from ncsd.errors import InputError

_log = logging.getLogger(__name__)


def serving_context(cert_file: Path, key_file: Path | None) -> ssl.SSLContext:
    paths = [path for path in (cert_file, key_file) if path]
    files = " and ".join(map(str, paths))

    def load() -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            # With no password given, OpenSSL would wait for one on the terminal.
            context.load_cert_chain(cert_file, key_file, password="")
        except ssl.SSLError as error:
            raise InputError(
                f"cannot use {files}: TLS needs a PEM certificate and its own unencrypted key"
            ) from error
        except OSError as error:
            raise InputError(f"cannot read {files}: {error.strerror}") from error
        return context

    return _Renewed.of(ssl.PROTOCOL_TLS_SERVER, paths, load)


def trusting_context(ca_file: Path) -> ssl.SSLContext:
    def load() -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=ca_file)
        except ssl.SSLError as error:
            raise InputError(f"{ca_file} holds no certificate in PEM form") from error
        except OSError as error:
            raise InputError(f"cannot read {ca_file}: {error.strerror}") from error
        accept_plain_authorities(context)
        return context

    return _Renewed.of(ssl.PROTOCOL_TLS_CLIENT, [ca_file], load)


def accept_plain_authorities(context: ssl.SSLContext) -> None:
    """From Python 3.13, one as ``openssl req -x509`` makes it is refused by default."""
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT


class SystemTrust(ssl.SSLContext):
    """Reads the system's authorities only for its first connection, since they take 1 MB."""

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        return _system_context().wrap_bio(*args, **kwargs)


@functools.cache
def _system_context() -> ssl.SSLContext:
    return ssl.create_default_context()


class _Renewed(ssl.SSLContext):
    """Hands each new connection of an event loop to a context made from the files as they now are.

    Loading them again into one context would not do: it never forgets an authority.
    """

    _paths: list[Path]
    _load: Callable[[], ssl.SSLContext]
    _versions: list[tuple[int, ...] | None]
    _current: ssl.SSLContext
    _complaint = ""

    @classmethod
    def of(cls, protocol: int, paths: list[Path], load: Callable[[], ssl.SSLContext]) -> Self:
        self = cls(protocol)
        self._paths, self._load = paths, load
        self._versions, self._current = list(map(_version, paths)), load()
        return self

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        if (versions := list(map(_version, self._paths))) != self._versions:
            try:
                self._versions, self._current, self._complaint = versions, self._load(), ""
                _log.info("read %s again", " and ".join(map(str, self._paths)))
            except InputError as error:
                if str(error) != self._complaint:
                    self._complaint = str(error)
                    _log.warning("%s; keeping what was read before", error)
        return self._current.wrap_bio(*args, **kwargs)


def _version(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_ctime_ns
