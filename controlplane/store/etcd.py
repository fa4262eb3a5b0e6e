"""The few requests that controllers make of etcd, to whichever of its members answers.

They go by gRPC, as etcd's own clients' do. Its HTTP gateway is often off, or refuses certificates.
"""

import re
from pathlib import Path
from typing import Any, Final, NamedTuple
from urllib.parse import urlsplit

import grpc

from harmonia.cluster import Etcd
from harmonia.controlplane.store.etcd_messages import COMPARE_REVISIONS, MESSAGES
from harmonia.errors import HarmoniaError, InputError

_OPTIONS: Final = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
)
_REMEDIES: Final = {
    "user name is empty": "etcd has authentication on, so give [etcd] a certificate and key"
    " whose common name is an etcd user",
    "permission denied": "let the user that the certificate names read and write the prefix,"
    " with `etcdctl role grant-permission ROLE --prefix readwrite PREFIX`",
    "database space exceeded": "etcd's alarm is NOSPACE, so run `etcdctl compact`, `etcdctl defrag`"
    " and `etcdctl alarm disarm`",
    "handshake failed": "check that the endpoints' scheme and the TLS files of [etcd] suit etcd's",
    "Socket closed|TSI_|reset by peer|Broken pipe": "if it runs, it may want https:// and a client"
    " certificate that its own CA has signed",
}
"""By patterns in the error."""
_SILENCES: Final = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "UNKNOWN")


class EtcdError(HarmoniaError):
    """No member did as it was asked. A change may still take effect."""


class Value(NamedTuple):
    data: bytes = b""
    revision: int = 0
    """Of its last change, or 0 if the key does not exist."""
    lease: int = 0


class Client:
    """For one thread. Keys are given without the prefix."""

    def __init__(self, etcd: Etcd, timeout: float) -> None:
        if not etcd.endpoints:
            raise InputError("[etcd] has no endpoints; only a testbed starts its own")
        self._prefix = etcd.prefix
        self._timeout = timeout
        self._members = [(urlsplit(url).netloc, _connect(etcd, url)) for url in etcd.endpoints]
        """The one that answered last comes first."""

    def _call(self, method: str, **fields: object) -> Any:
        name = method.partition("/")[2]
        request, answer = MESSAGES[f"{name}Request"], MESSAGES[f"{name}Response"]
        causes, verb = [], "does not answer"
        for _ in self._members:
            address, channel = self._members[0]
            call = channel.unary_unary(
                f"/etcdserverpb.{method}", request.SerializeToString, answer.FromString
            )
            try:
                return call(request(**fields), self._timeout)
            except grpc.RpcError as error:
                causes.append(f"{address}: {str(error.details()).rpartition('last error: ')[2]}")
                verb = verb if error.code().name in _SILENCES else "refuses"
            self._members.append(self._members.pop(0))
        text = f"etcd {verb} ({'; '.join(sorted(causes))})"
        remedies = (remedy for words, remedy in _REMEDIES.items() if re.search(words, text))
        raise EtcdError("; ".join([text, *remedies]))

    def _key(self, name: str) -> bytes:
        return (self._prefix + name).encode()

    def get(self, name: str) -> Value:
        return _value(self._call("KV/Range", key=self._key(name)))

    def swap(self, name: str, data: bytes, expected: dict[str, int], lease: int = 0) -> int | None:
        """Put a value if keys have these revisions. Return its revision, or None if they have not.

        A key that already has the value counts as put, since the first try's answer may be lost.
        """
        key = self._key(name)
        answer = self._call(
            "KV/Txn",
            compare=[
                {"key": self._key(each), "target": COMPARE_REVISIONS, "mod_revision": revision}
                for each, revision in expected.items()
            ],
            success=[{"put": {"key": key, "value": data, "lease": lease}}],
            failure=[{"range": {"key": key}}],
        )
        if answer.succeeded:
            return int(answer.header.revision)
        found = _value(answer.responses[0].range)
        return found.revision if (found.data, found.lease) == (data, lease) else None

    def grant(self, seconds: int) -> int:
        return int(self._call("Lease/LeaseGrant", seconds=seconds).lease)

    def renew(self, lease: int) -> bool:
        """Return whether the lease still exists."""
        return bool(self._call("Lease/LeaseKeepAlive", lease=lease).seconds > 0)

    def seconds_left(self, lease: int) -> int:
        """Rounded down, and negative for a lease that does not exist."""
        return int(self._call("Lease/LeaseTimeToLive", lease=lease).seconds)

    def alarms(self) -> list[str]:
        """Such as NOSPACE."""
        errors = self._call("Maintenance/Status").errors
        return sorted({error.rpartition("alarm:")[2].strip() for error in errors})


def _connect(etcd: Etcd, url: str) -> Any:
    parts = urlsplit(url)
    if parts.scheme == "http":
        return grpc.insecure_channel(parts.netloc, _OPTIONS)
    files = (path and _read(path) for path in (etcd.ca, etcd.key, etcd.certificate))
    return grpc.secure_channel(parts.netloc, grpc.ssl_channel_credentials(*files), _OPTIONS)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the TLS file {path} cannot be read: {error.strerror}") from error


def _value(answer: Any) -> Value:
    return next((Value(each.value, each.mod_revision, each.lease) for each in answer.kvs), Value())
