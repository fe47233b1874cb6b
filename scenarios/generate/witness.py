"""A schedule that every battery can follow, and limits drawn just outside it.

The *witness* shaves each aggregator's own peaks in both directions. A limit lies a little way from
the witness's extreme towards that of idle batteries. So it can be met, idle batteries break it, and
it leaves little room for what the homes would rather do.
"""

from dataclasses import dataclass

import numpy as np

from gridarbor.market.arrays import Array

CONCESSION = 0.15
"""How far a limit lies from the witness towards idle batteries."""
CLEARANCE = 0.004
"""The least room between the witness and a limit, as a share of the limit's width."""


@dataclass(frozen=True, eq=False)
class Fleet:
    """One battery for each prosumer."""

    capacity_kwh: Array
    power_kw: Array
    initial_kwh: Array
    efficiency: float


def witness_kw(net_kw: Array, fleet: Fleet, own: list[range], hours: float) -> Array:
    """(prosumers, steps): realisable battery power that ends at the initial energy."""
    days = max(1.0, net_kw.shape[1] * hours / 24)
    power_kw = np.zeros_like(net_kw)
    for homes in (slice(homes.start, homes.stop) for homes in own):
        total_kw = net_kw[homes].sum(axis=0)
        shifted_kw = 0.6 * fleet.capacity_kwh[homes].sum() * days / hours
        shifted_kw = min(shifted_kw, np.abs(total_kw - total_kw.mean()).sum() / 2)
        course = np.cumsum(_peaks(-total_kw, shifted_kw) - _peaks(total_kw, shifted_kw))
        course[-1] = 0
        # Each battery takes its share of the course, as far as it has the room on either side.
        share = hours * fleet.capacity_kwh[homes] / fleet.capacity_kwh[homes].sum()
        above, below = np.maximum(course, 0), np.maximum(-course, 0)
        room_kwh = fleet.capacity_kwh[homes] - fleet.initial_kwh[homes]
        filling = np.minimum(share, room_kwh / max(above.max(), 1e-12))
        draining = np.minimum(share, fleet.initial_kwh[homes] / max(below.max(), 1e-12))
        change_kwh = np.outer(filling, above) - np.outer(draining, below)
        stored_kw = np.diff(change_kwh, prepend=0) / hours
        meter_kw = stored_kw * np.where(stored_kw > 0, 1 / fleet.efficiency, fleet.efficiency)
        overload = np.abs(meter_kw).max(axis=1) / fleet.power_kw[homes]
        power_kw[homes] = meter_kw / np.maximum(overload, 1)[:, None]
    return power_kw


def bounds(idle: Array, witness: Array) -> tuple[float, float]:
    """Lower and upper bound on a quantity. Like a real rating, they always allow zero."""
    low, high = min(witness.min(), 0), max(witness.max(), 0)
    clearance = CLEARANCE * (high - low)
    return (
        float(low - max(CONCESSION * (low - idle.min()), clearance)),
        float(high + max(CONCESSION * (idle.max() - high), clearance)),
    )


def _peaks(values: Array, area: float) -> Array:
    """What stands above the level at which that part sums to `area`."""
    highest_first = np.sort(values)[::-1]
    level = ((np.cumsum(highest_first) - area) / np.arange(1, len(values) + 1)).max()
    peaks: Array = np.maximum(values - level, 0)
    return peaks
