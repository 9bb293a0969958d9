"""Token files, which can be changed under a running daemon."""

import hashlib
import hmac
import logging
import time
from pathlib import Path

from ncsd.errors import InputError

MAX_TOKENS = 8
MIN_TOKEN_CHARACTERS = 8
MAX_TOKEN_CHARACTERS = 512
_MAX_FILE_BYTES = 1 << 16
_REREAD_S = 1.0

_log = logging.getLogger(__name__)


def check_token(token: str, where: str) -> None:
    if not MIN_TOKEN_CHARACTERS <= len(token) <= MAX_TOKEN_CHARACTERS:
        raise InputError(
            f"{where}: a token has {MIN_TOKEN_CHARACTERS} to {MAX_TOKEN_CHARACTERS} characters; "
            "make one with: openssl rand -hex 32"
        )
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"{where}: a token is printable ASCII with no spaces")


def read_tokens(path: Path) -> tuple[str, ...]:
    """One token a line; empty lines and lines that start with ``#`` do not count."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the token file {path}: {error.strerror}") from error
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path}: a token file may have at most 64 KiB")
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    tokens = []
    for number, line in enumerate(data.decode(encoding, "replace").splitlines(), 1):
        if (token := line.strip().strip("\x1a")) and not token.startswith("#"):
            check_token(token, f"{path}, line {number}")
            tokens.append(token)
    if not 1 <= len(tokens) <= MAX_TOKENS:
        raise InputError(f"{path} has {len(tokens)} tokens; it needs 1 to {MAX_TOKENS}, one a line")
    return tuple(tokens)


class TokenFile:
    """The first token signs; every token is accepted. Edits count within a second."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._complaint = ""
        self._read_at = time.monotonic()
        self._use(read_tokens(path))

    def current(self) -> str:
        self._refresh()
        return self._tokens[0]

    def accepts(self, token: str) -> bool:
        self._refresh()
        return token.isascii() and any(hmac.compare_digest(token, ours) for ours in self._tokens)

    def signing_keys(self) -> tuple[bytes, ...]:
        """A key for each token, derived so that a signature is never made with a bearer token."""
        self._refresh()
        return self._keys

    def _use(self, tokens: tuple[str, ...]) -> None:
        self._tokens = tokens
        self._keys = tuple(hashlib.sha256(b"ncsd probe v1 " + t.encode()).digest() for t in tokens)

    def _refresh(self) -> None:
        if (now := time.monotonic()) - self._read_at < _REREAD_S:
            return
        self._read_at = now
        try:
            self._use(read_tokens(self._path))
            self._complaint = ""
        except InputError as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                _log.warning("%s; keeping the tokens that were read before", error)
