"""A branch's bounds as coordination holds them, and how they give way when they cannot be met."""

import numpy as np

from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch

_ROOM = 0.005
"""A conceded bound lies this share of the excess beyond what was reached: a method that
approaches from outside needs some room inside."""


class Bounds:
    """Bounds on ``weights @ inputs``. The root's `Order` softens a limit, then concedes it."""

    def __init__(self, branch: Branch) -> None:
        self.soft = np.zeros(len(branch.limits), dtype=np.bool_)
        self.conceded = np.zeros(len(branch.limits), dtype=np.bool_)
        self._floor = np.full(branch.lower.shape, np.inf)
        self._ceiling = -self._floor
        self._sums = np.zeros(branch.lower.shape)
        self._slacks = np.ones(len(branch.limits))
        self._excess = np.zeros(branch.lower.shape)
        self.revise(branch)

    def revise(self, branch: Branch) -> None:
        """Take a new linearisation of the same limits. Concessions stand."""
        self._branch = branch
        self.lower = np.minimum(branch.lower - branch.offset, self._floor)
        self.upper = np.maximum(branch.upper - branch.offset, self._ceiling)

    def measure(self, sums: Array, movable: Array) -> Array:
        """Note the plans' sums. Returns each step's worst excess over a firm limit, in slacks."""
        self._sums = sums
        self._slacks = self._branch.slacks(sums + self._branch.offset)
        self._excess = np.maximum(sums - self.upper, self.lower - sums) / self._slacks[:, None]
        if not movable.all() or self.soft.any():
            self.conceded |= (self._excess.max(axis=1) > 1) & (movable == 0)
            self._excess[self.soft | (movable == 0)] = 0.0
        worst: Array = self._excess.max(axis=0, initial=0.0)
        return worst

    def worth(self, prices: Array) -> tuple[float, float]:
        """What the priced limits' spare room is worth, and what their excess is worth."""
        bound = np.where(prices > 0, self.upper, np.where(prices < 0, self.lower, 0.0))
        spare = prices * (bound - self._sums)
        room = float(np.maximum(spare, 0.0).sum())
        return room, room - float(spare.sum())

    def soften(self, from_excess: float) -> None:
        """Let the limits give way whose latest excess was at least this many slacks."""
        self.soft |= self._excess.max(axis=1) >= from_excess

    def concede(self) -> None:
        """Hold the soft limits firm again, where the latest plans got them to."""
        over, under = self._sums - self.upper, self.lower - self._sums
        passed = self.soft & (np.maximum(over, under).max(axis=1) > self._slacks)
        above, below = passed[:, None] & (over > 0), passed[:, None] & (under > 0)
        self._ceiling[above] = self._sums[above] + _ROOM * over[above]
        self._floor[below] = self._sums[below] - _ROOM * under[below]
        self.conceded |= passed
        self.soft[:] = False
        self.revise(self._branch)
