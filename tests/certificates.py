"""Certificates for daemons under test."""

import subprocess

from tests.support import program

_REQUEST = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test"


def self_signed(folder, names="IP:127.0.0.1,DNS:localhost"):
    """The TLS settings of a fleet whose daemons all share one certificate."""
    cert, key = folder / "cert.pem", folder / "key.pem"
    arguments = "-addext", f"subjectAltName={names}", "-out", cert, "-keyout", key
    command = program("openssl"), *_REQUEST.split(), *arguments
    subprocess.run(command, check=True, capture_output=True)
    return {"tls_cert": cert, "tls_key": key, "tls_ca": cert}
