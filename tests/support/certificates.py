"""A private certificate authority."""

from dataclasses import dataclass
from pathlib import Path

from support.vcs import run


@dataclass
class Certificates:
    authority: Path
    certificate: Path
    key: Path


def for_loopback(folder: Path) -> Certificates:
    """Makes an authority, and with it a certificate for localhost and 127.0.0.1."""
    folder.mkdir(parents=True)
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]
    run(
        *new,
        "-subj",
        "/CN=Test CA",
        "-keyout",
        "ca.key",
        "-out",
        "ca.pem",
        "-addext",
        "keyUsage=keyCertSign",
        cwd=folder,
    )
    extensions = ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-keyout", "key.pem", "-out", "certificate.pem"]
    run(*new, "-subj", "/CN=localhost", *extensions, *signed, cwd=folder)
    return Certificates(folder / "ca.pem", folder / "certificate.pem", folder / "key.pem")
