"""A branch's bounds as coordination holds them, and how they give way when they cannot be met.

In *relief* every limit is soft: its price grows with its excess, so the plans minimise squared
excess, which spreads it over the steps. A limit's softness then follows the cube of its own
excess against the worst in the tree. One that can nearly be met hardens, and holds in the end, at
the cost of those that are far from it. What is left at rest is *conceded*: the bound moves there.
"""

import numpy as np

from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch

_ROOM = 0.004
"""A conceded bound lies this share of its excess beyond what was reached, and has as much slack
again: a method that comes from outside needs some room inside."""
_SOFTEST = 50.0
"""The lower the worst limit's price, the sooner a hardening one can outbid it."""
_GENTLY = 1.35
"""A price that fell faster than this would throw the plans back."""
_AT_REST, _FALLING = 0.01, 0.03
"""Changes of an excess in one round."""


class Bounds:
    """Bounds on ``weights @ inputs``."""

    def __init__(self, branch: Branch) -> None:
        limits = len(branch.limits)
        self.softness = np.zeros(limits)
        self.conceded = np.zeros(limits, dtype=np.bool_)
        self.moving = 0
        self._relieved = False
        self._floor = np.full(branch.lower.shape, np.inf)
        self._ceiling = -self._floor
        self._sums = np.zeros(branch.lower.shape)
        self._room = np.zeros(branch.lower.shape)
        self._peak, self._change = np.zeros((2, limits))
        self.revise(branch)

    def revise(self, branch: Branch) -> None:
        """Take a new linearisation of the same limits. Concessions stand."""
        self._branch = branch
        self.lower = np.minimum(branch.lower - branch.offset, self._floor)
        self.upper = np.maximum(branch.upper - branch.offset, self._ceiling)

    def follow(self, relief: float | None) -> bool:
        """Take an order's `relief`. Returns whether relief has just begun or ended."""
        turned, self._relieved = self._relieved != (relief is not None), relief is not None
        if relief is None:
            if turned:
                self._concede()
        elif turned or relief == 0:
            self.softness[:] = self._scale = 1.0
        else:
            self._scale = min(self._scale * _GENTLY, _SOFTEST)
            share = np.where(self.conceded, 1.0, np.clip(self._peak / relief, 1e-3, 1.0))
            aim = np.sqrt(self.softness * self._scale * share**3)
            self.softness = np.minimum(aim, _GENTLY * self.softness)
        return turned

    def measure(self, sums: Array, movable: Array) -> Array:
        """Note the plans' sums. Returns each step's worst excess, in slacks."""
        self._sums = sums
        self._slacks = self._branch.slacks(sums + self._branch.offset)[:, None]
        excess = np.maximum(sums - self.upper, self.lower - sums) / np.maximum(
            self._slacks, self._room
        )
        if not movable.all():
            self.conceded |= (movable == 0) & (excess.max(axis=1) > 1)
            excess[movable == 0] = 0.0
        if self._relieved:
            peak = excess.max(axis=1)
            self._change, self._peak = (peak - self._peak) / np.maximum(peak, 1), peak
        moving = self._relieved and (self._peak > 1) & (np.abs(self._change) > _AT_REST)
        self.moving = int(np.count_nonzero(moving))
        worst: Array = excess.max(axis=0, initial=0.0)
        return worst

    def worth(self, prices: Array) -> tuple[float, float]:
        """What the priced limits' spare room is worth, and what their excess is worth."""
        if not prices.any():
            return 0.0, 0.0
        bound = np.where(prices > 0, self.upper, np.where(prices < 0, self.lower, 0.0))
        spare = prices * (bound - self._sums)
        room = float(np.maximum(spare, 0.0).sum())
        return room, room - float(spare.sum())

    def _concede(self) -> None:
        over, under = self._sums - self.upper, self.lower - self._sums
        lost = (self._peak > 1) & (self._change > -_FALLING)
        above, below = (lost[:, None] & (side > self._slacks / 2) for side in (over, under))
        room = _ROOM * np.maximum(over, under).max(axis=1, keepdims=True) * (above | below)
        self._ceiling[above] = (self._sums + room)[above]
        self._floor[below] = (self._sums - room)[below]
        self._room = np.maximum(self._room, room)
        self.conceded |= lost
        self.softness[:] = 0.0
        self.revise(self._branch)
