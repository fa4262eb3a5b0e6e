"""A Wireshark dissector, generated from the Scapy layer."""

from dataclasses import dataclass
from importlib import resources
from typing import Final

import jinja2
from scapy.fields import FlagsField, XIntField, XLongField

from harmonia import wire
from harmonia.wire import codec, key_list

_FLAGS: Final = {"mode": wire.Mode, "form": wire.Form}
_ADDRESSES: Final = ("origin_ip",)


@dataclass(frozen=True)
class _Field:
    name: str
    width: int
    hex: bool
    address: bool
    names: dict[int, str]
    flags: dict[str, int]


def render() -> str:
    """The Lua source, for `wireshark -X lua_script:FILE`."""
    fields = [
        _Field(
            name=field.name,
            width=wire.WIDTHS[field.name],
            hex=isinstance(field, FlagsField | XIntField | XLongField),
            address=field.name in _ADDRESSES,
            names=getattr(field, "i2s", None) or {},
            flags={str(flag.name).lower(): flag.value for flag in _FLAGS.get(field.name, ())},
        )
        for field in wire.HEADER
    ]
    source = resources.files("harmonia.codegen").joinpath("dissector.lua.j2").read_text()
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    return environment.from_string(source).render(
        fields=fields,
        wire=wire,
        offsets=codec.OFFSETS,
        header_size=codec.HEADER_SIZE,
        list_size=key_list.LIST_SIZE,
    )
