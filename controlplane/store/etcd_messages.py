"""The fields of etcd's v3 messages that `etcd` uses. Only their numbers and types are on the wire.

The packages that have these ready made need a later protobuf than P4Runtime's allows.
"""

from typing import Any, Final

from google.protobuf import message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

COMPARE_REVISIONS: Final = 2
"""The `target` of a comparison with a key's last change."""

_LEASE: Final = {2: "int64 lease", 3: "int64 seconds"}
_FIELDS: Final[dict[str, dict[int, str]]] = {
    "Header": {3: "int64 revision"},
    "KeyValue": {3: "int64 mod_revision", 5: "bytes value", 6: "int64 lease"},
    "RangeRequest": {1: "bytes key"},
    "RangeResponse": {2: "repeated KeyValue kvs"},
    "Put": {1: "bytes key", 2: "bytes value", 3: "int64 lease"},
    "Compare": {2: "int32 target", 3: "bytes key", 6: "int64 mod_revision"},
    "Operation": {1: "RangeRequest range", 2: "Put put"},
    "Outcome": {1: "RangeResponse range"},
    "TxnRequest": {
        1: "repeated Compare compare",
        2: "repeated Operation success",
        3: "repeated Operation failure",
    },
    "TxnResponse": {1: "Header header", 2: "bool succeeded", 3: "repeated Outcome responses"},
    "LeaseGrantRequest": {1: "int64 seconds"},
    "LeaseGrantResponse": _LEASE,
    "LeaseKeepAliveRequest": {1: "int64 lease"},
    "LeaseKeepAliveResponse": _LEASE,
    "LeaseTimeToLiveRequest": {1: "int64 lease"},
    "LeaseTimeToLiveResponse": _LEASE,
    "StatusRequest": {},
    "StatusResponse": {8: "repeated string errors"},
}


def _classes() -> dict[str, Any]:
    file = FileDescriptorProto(name="harmonia-etcd.proto")
    for message, fields in _FIELDS.items():
        described = file.message_type.add(name=message)
        for number, declaration in fields.items():
            *repeated, kind, name = declaration.split()
            label = "LABEL_REPEATED" if repeated else "LABEL_OPTIONAL"
            field = described.field.add(name=name, number=number, label=label)
            if kind in _FIELDS:
                field.type, field.type_name = FieldDescriptorProto.TYPE_MESSAGE, kind
            else:
                field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
    return dict(message_factory.GetMessages([file]))


MESSAGES: Final = _classes()
