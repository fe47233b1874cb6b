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
        self._excess = np.zeros(len(branch.limits))
        self.revise(branch)

    def revise(self, branch: Branch) -> None:
        """Take a new linearisation of the same limits. Concessions stand."""
        self._branch = branch
        self.lower = np.minimum(branch.lower - branch.offset, self._floor)
        self.upper = np.maximum(branch.upper - branch.offset, self._ceiling)

    def measure(self, sums: Array, movable: Array) -> float:
        """Note the plans' sums. Returns the worst excess, in slacks, of the limits held firm."""
        self._sums = sums
        self._slacks = self._branch.slacks(sums + self._branch.offset)
        excess = np.maximum(sums - self.upper, self.lower - sums).max(axis=1) / self._slacks
        self.conceded |= (excess > 1) & (movable == 0)
        self._excess = np.where(self.soft | (movable == 0), 0.0, excess)
        return float(self._excess.max(initial=0.0))

    def unused(self, prices: Array) -> float:
        """What the priced limits' spare room is worth; negative where they are passed."""
        bound = np.where(prices > 0, self.upper, np.where(prices < 0, self.lower, 0.0))
        return float(np.vdot(prices, bound - self._sums))

    def soften(self, from_excess: float) -> None:
        """Let the limits give way whose latest excess was at least this many slacks."""
        self.soft |= self._excess >= from_excess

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
