"""A home's private data."""

from dataclasses import dataclass

from gridarbor.agents.devices import Device
from gridarbor.market.arrays import Array


@dataclass(frozen=True, eq=False, slots=True)
class Prosumer:
    """One meter and everything behind it. Arrays have one value per step."""

    id: str
    power_kw: Array
    """Load less generation, without the devices."""
    buy: Array
    sell: Array
    devices: tuple[Device, ...] = ()
    parent: str | None = None
    """Its aggregator, in a declared tree."""
    bus: int | None = None
    """Its pandapower bus, on a grid."""
    reactive_kvar: Array | None = None
    min_kw: Array | None = None
    """With `max_kw`, the connection limit on net power."""
    max_kw: Array | None = None
