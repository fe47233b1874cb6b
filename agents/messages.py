"""Everything that nodes say to each other."""

from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from gridarbor.market.arrays import Array
from gridarbor.market.timeline import Timeline


class Plan(msgspec.Struct, frozen=True):
    """Identifies one attempt to plan one horizon."""

    serial: int
    """Higher for each later plan, across restarts of the root too."""
    timeline: Timeline


class Message(msgspec.Struct, frozen=True, eq=False, tag=True):
    """Who sends it is in the envelope, where a broker can vouch for it."""

    plan: Plan
    round: int


class PerHome(Message, frozen=True):
    """A message in which every array has one row per home in the envelope."""

    def rows(self, rows: Sequence[int]) -> Self:
        """The part that concerns some of the homes."""
        values = msgspec.structs.astuple(self)
        return type(self)(*(v[rows] if isinstance(v, np.ndarray) else v for v in values))


class Signal(PerHome, frozen=True):
    """Aggregator to prosumer: plan at this price, near this anchor."""

    price: Array
    anchor_kw: Array
    stiffness: Array


class Reply(PerHome, frozen=True):
    """Prosumer to aggregator: its net power."""

    net_kw: Array


AnyMessage = Signal | Reply
"""All that can be on the wire."""
