"""The Scapy layer, bound to its UDP port."""

from typing import ClassVar

from scapy.fields import FieldListField, XIntField
from scapy.layers.inet import UDP
from scapy.packet import Packet, bind_bottom_up, bind_top_down

from harmonia.wire.header import HEADER, KEY_LIST, MAX_LISTED, REQUEST_PORT, Form, Op

CLIENT_PORT = 50000
"""The source port unless another is given. A switch refuses a client that sends from its own."""


class Harmonia(Packet):
    """The header that follows UDP. Enums and flags take their names: `form="KEY+RESP3"`."""

    name = "Harmonia"
    fields_desc: ClassVar = [*HEADER]

    def answers(self, other: Packet) -> int:
        """So that `sr1` finds the reply to a request."""
        if not isinstance(other, Harmonia) or self.op not in (Op.REPLY, Op.PROBE):
            return False
        return (self.session, self.request) == (other.session, other.request)

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        listed = int(self.form) & Form.LISTED and self.op in (Op.READ, Op.WRITE)
        return Keys if listed else super().guess_payload_class(payload)


class Keys(Packet):
    """A key list: `Harmonia(form="WIDE+LISTED") / Keys(count=2, ids=[7, 9]) / payload`."""

    name = "Harmonia key list"
    fields_desc: ClassVar = [
        *KEY_LIST,
        FieldListField("ids", [], XIntField("id", 0), count_from=lambda _: MAX_LISTED),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return pkt + bytes(4 * (MAX_LISTED - len(self.ids))) + pay


bind_bottom_up(UDP, Harmonia, sport=REQUEST_PORT)
bind_bottom_up(UDP, Harmonia, dport=REQUEST_PORT)
bind_top_down(UDP, Harmonia, sport=CLIENT_PORT, dport=REQUEST_PORT)
