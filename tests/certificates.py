"""Certificates for daemons under test."""

import subprocess

from tests.support import program

_EC = "ec -pkeyopt ec_paramgen_curve:P-256"
_REQUEST = f"req -x509 -newkey {_EC} -nodes -days 1 -subj /CN=test"


def self_signed(folder, names="IP:127.0.0.1,DNS:localhost"):
    """The TLS settings of a fleet whose daemons all share one certificate."""
    cert, key = folder / "cert.pem", folder / "key.pem"
    arguments = "-addext", f"subjectAltName={names}", "-out", cert, "-keyout", key
    command = program("openssl"), *_REQUEST.split(), *arguments
    subprocess.run(command, check=True, capture_output=True)
    return {"tls_cert": cert, "tls_key": key, "tls_ca": cert}


def issued(folder, names="IP:127.0.0.1", kind=_EC):
    """A new folder with ``ca``, as plainly as openssl makes one, and its ``cert`` and ``key``."""
    folder.mkdir()
    for arguments in (
        f"req -x509 -newkey {_EC} -nodes -subj /CN={folder.name} -out ca -keyout ca-key",
        f"req -x509 -newkey {kind} -nodes -subj /CN=host -CA ca -CAkey ca-key -out cert -keyout key"
        f" -addext subjectAltName={names} -addext basicConstraints=CA:FALSE",
    ):
        command = program("openssl"), *arguments.split()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder
