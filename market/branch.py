"""One aggregator's share of the linear model: all it needs to know, and no more.

Every limit is linear in the aggregator's *inputs*, which are, in this order:

1. the net power of each of its own prosumers;
2. the *ports* of each child aggregator: the few weighted sums through which that subtree touches
   the rest of the tree. Port 0 is always its total power, and on a grid it is the only one;
3. the *outside* voltage: how far, in pu, the prosumers that are not below this aggregator move the
   voltage where it connects. Its weights are zero where no limit depends on neighbours.

Weights hold for all steps. What varies with time, or is constant, goes into `offset` and the bounds.
"""

from dataclasses import dataclass
from typing import Literal

from gridarbor.market.arrays import Array


@dataclass(frozen=True)
class Limit:
    """Names one row of a branch."""

    id: str
    """Unique in the whole tree, and how the user knows it: ``feeder``, ``bus 12``, ``line 3``."""
    unit: Literal["kW", "pu"]


@dataclass(frozen=True, eq=False)
class Branch:
    """Demands ``lower <= offset + weights @ inputs <= upper`` in every step."""

    id: str
    parent: str | None
    prosumers: tuple[str, ...]
    children: tuple[str, ...]
    child_ports: tuple[int, ...]
    """How many ports each child has."""
    limits: tuple[Limit, ...]
    weights: Array
    """(limits, inputs)"""
    offset: Array
    """(limits, steps)"""
    lower: Array
    """(limits, steps); may be -inf."""
    upper: Array
    """(limits, steps); may be inf."""
    ports: Array
    """(ports, inputs): the sums that go to the parent. The outside column is zero."""
    child_outside: Array
    """(children, inputs): each child's outside voltage. The child's own columns are zero."""
    slack: Array | None = None
    """(limits,): the excess that still counts as met. By default it follows from the bounds."""


@dataclass(frozen=True)
class UnmetLimit:
    """A limit that a schedule breaks, at its worst step."""

    id: str
    step: int
    excess: float
    unit: str
    """``kW``, ``pu`` or ``%``."""
    steps: int = 1
    """In how many steps it is broken."""
