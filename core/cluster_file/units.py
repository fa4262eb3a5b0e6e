"""Times, shares and rates, with the units that people write."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Final, NamedTuple

_QUANTITY: Final = re.compile(r"([0-9]{1,12}(?:\.[0-9]{0,9})?|\.[0-9]{1,9}) ?(\D+)")
_BYTES: Final = re.compile(r"B(ps|/)")


class Measure(NamedTuple):
    name: str
    units: Mapping[str, int]
    """The power of ten by which each differs from a bare number."""
    shown: tuple[str, ...]
    """The units for messages, the largest first."""

    def read(self, text: str) -> float | None:
        # This makes one letter of Unicode's two for micro, and a space of any other space.
        found = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip())
        if not found or _BYTES.search(unit := found[2]) or unit.lower() not in self.units:
            return None
        return float(Decimal(found[1]).scaleb(self.units[unit.lower()]))

    def wanted(self, low: float, high: float) -> str:
        ends = f"from {self._show(low)} to {self._show(high)}"
        return f"{self.name} {ends}, or a bare number from {low:g} to {high:g}"

    def _show(self, value: float) -> str:
        fitting = (unit for unit in self.shown if value >= 10 ** self.units[unit])
        unit = next(fitting, self.shown[-1])
        return f'"{value / 10 ** self.units[unit]:g}{unit}"'


def _units(prefixes: Mapping[str, int], names: str) -> dict[str, int]:
    return {prefix + name: power for prefix, power in prefixes.items() for name in names.split()}


_FRACTIONS: Final = {"": 0, "m": -3, "u": -6, "\N{GREEK SMALL LETTER MU}": -6, "n": -9}
_MULTIPLES: Final = {"": 0, "k": 3, "m": 6, "g": 9}

TIME: Final = Measure("a time", _units(_FRACTIONS, "s sec secs"), ("s", "ms"))
SHARE: Final = Measure("a share", {"%": -2}, ("%",))
RATE: Final = Measure(
    "a rate in bits", _units(_MULTIPLES, "bit bits bit/s bits/s bps b/s"), ("gbit", "kbit")
)
