"""Who may use a gateway: its password, and TLS."""

import logging
import ssl
from pathlib import Path
from typing import Final, NamedTuple

from harmonia.errors import InputError
from harmonia.text import read_text

MAX_PASSWORD: Final = 1024
_MAX_FILE: Final = 8 * MAX_PASSWORD
_log = logging.getLogger(__name__)


class Access(NamedTuple):
    password: bytes | None = None
    tls: ssl.SSLContext | None = None

    @property
    def lacks(self) -> list[str]:
        return ["a password"] * (self.password is None) + ["TLS"] * (self.tls is None)


def load(password_file: Path | None, certificate: Path | None, key: Path | None) -> Access:
    if key is not None and certificate is None:
        raise InputError("a TLS key needs its certificate; give --tls-cert too")
    return Access(
        None if password_file is None else _password(password_file),
        None if certificate is None else _tls(certificate, key),
    )


def _password(path: Path) -> bytes:
    """Redis's passwords are bytes, so those that are no UTF-8 stay as they are."""
    lines = read_text(path, _MAX_FILE, "surrogateescape").split("\n")
    text = "\n".join(line for line in lines if line.strip())
    password = text.encode(errors="surrogateescape")
    if not password or len(password) > MAX_PASSWORD or b"\n" in password:
        raise InputError(f"{path}: must hold one line, a password of 1 to {MAX_PASSWORD:,} bytes")
    if text != text.strip():
        _log.warning("%s: the spaces around the password count as a part of it", path)
    elif password.decode(errors="replace") != text:
        _log.warning("%s is not UTF-8, so clients must send the password in its encoding", path)
    return password


def _tls(certificate: Path, key: Path | None) -> ssl.SSLContext:
    def no_prompt() -> bytes:
        raise InputError(f"{key or certificate}: the key is encrypted; the gateway needs it plain")

    for path in filter(None, (certificate, key)):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, no_prompt)
    except ssl.SSLError as error:
        files = " and ".join(map(str, filter(None, (certificate, key))))
        raise InputError(f"{files}: not a certificate with its own key, in PEM") from error
    return context
