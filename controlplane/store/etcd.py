"""The few requests that controllers make of etcd, to whichever of its members answers."""

import base64
import re
from collections import deque
from typing import Any, Final, NamedTuple
from urllib.parse import urlsplit

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from harmonia.cluster import Etcd
from harmonia.errors import HarmoniaError, InputError

_KNOWN_CAUSES: Final = re.compile(
    r"Connection refused|timed out|certificate verify failed[^(]{0,200}|bad certificate"
)


class EtcdError(HarmoniaError):
    """No member answered. A change may still take effect."""


class Value(NamedTuple):
    data: bytes = b""
    revision: int = 0
    """Of its last change, or 0 if the key does not exist."""
    lease: int = 0


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


class Client:
    """For one thread. Keys are given without the prefix."""

    def __init__(self, etcd: Etcd, timeout: float) -> None:
        if not etcd.endpoints:
            raise InputError("[etcd] has no endpoints; only a testbed starts its own")
        for path in filter(None, (etcd.ca, etcd.certificate, etcd.key)):
            try:
                path.open("rb").close()
            except OSError as error:
                raise InputError(f"the TLS file {path} cannot be read: {error.strerror}") from error
        self._prefix = etcd.prefix
        self._members = deque(_connect(etcd, url, timeout) for url in etcd.endpoints)

    def _post(self, path: str, request: dict[str, Any]) -> Any:
        causes = []
        for _ in range(len(self._members)):
            member = self._members[0]
            try:
                answer = member.post(member.get_url(path), json=request)
                if "error" not in answer:  # A stream's error comes with a status of 200.
                    return answer
                cause = str(answer["error"])
            except (Etcd3Exception, OSError, ValueError) as error:
                cause = _brief(str(getattr(error, "detail_text", None) or error))
            causes.append(f"{member.host}:{member.port}: {cause}")
            self._members.rotate(-1)
        raise EtcdError(f"etcd does not answer ({'; '.join(sorted(causes))})")

    def _key(self, name: str) -> str:
        return _text((self._prefix + name).encode())

    def get(self, name: str) -> Value:
        return _value(self._post("/kv/range", {"key": self._key(name)}))

    def swap(self, name: str, data: bytes, expected: dict[str, int], lease: int = 0) -> int | None:
        """Put a value if keys have these revisions. Return its revision, or None if they have not.

        A key that already has the value counts as put, since the first try's answer may be lost.
        """
        key = self._key(name)
        request = {
            "compare": [
                {"key": self._key(each), "target": "MOD", "mod_revision": revision}
                for each, revision in expected.items()
            ],
            "success": [{"request_put": {"key": key, "value": _text(data), "lease": lease}}],
            "failure": [{"request_range": {"key": key}}],
        }
        answer = self._post("/kv/txn", request)
        if answer.get("succeeded"):
            return int(answer["header"]["revision"])
        found = _value(answer["responses"][0]["response_range"])
        return found.revision if (found.data, found.lease) == (data, lease) else None

    def grant(self, seconds: int) -> int:
        return int(self._post("/lease/grant", {"TTL": seconds})["ID"])

    def renew(self, lease: int) -> bool:
        """Return whether the lease still exists."""
        return int(self._post("/lease/keepalive", {"ID": lease})["result"].get("TTL", 0)) > 0

    def seconds_left(self, lease: int) -> int:
        """Rounded down."""
        return int(self._post("/lease/timetolive", {"ID": lease}).get("TTL", 0))


def _connect(etcd: Etcd, url: str, timeout: float) -> Etcd3Client:
    parts = urlsplit(url)
    ca, certificate, key = (str(p) if p else None for p in (etcd.ca, etcd.certificate, etcd.key))
    client = Etcd3Client(
        str(parts.hostname), parts.port or 0, parts.scheme, ca, key, certificate, timeout, "/v3/"
    )
    client.session.trust_env = False  # A proxy is for the internet.
    return client


def _brief(cause: str) -> str:
    """The HTTP library's message repeats the request, and has addresses in memory."""
    known = _KNOWN_CAUSES.search(cause)
    return known[0].strip() if known else cause[:300]


def _value(answer: Any) -> Value:
    for found in answer.get("kvs", ()):
        data = base64.b64decode(found.get("value", ""))
        return Value(data, int(found["mod_revision"]), int(found.get("lease", 0)))
    return Value()
