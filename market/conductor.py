"""The root's decisions: the penalty for each round, when limits give way, and when to stop.

Plans are final when the limits hold (the primal residual), the plans have come to rest (the dual
residual) and a lower bound proves them near optimal. Where the problem is not convex no bound need
ever come close, and smaller residuals take its place.

If the penalty has risen a thousandfold and a limit is still passed by as much as before, no price
will meet that limit. The worst limits then turn soft, and further ones only if the rest still
cannot hold. When the plans come to rest they break the soft limits least. Those bounds are
conceded, and the search for the optimum starts again within them.
"""

import math
from collections import deque

import numpy as np

from gridarbor.market.arrays import Array
from gridarbor.market.exchange import Method, Order, Tally
from gridarbor.market.penalty import NATURAL, Penalty
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline

TOLERANCE = 7e-4
"""The default gap at which to stop, as a share of what is at stake."""

_ALONE = 0.02
_PRESS_FROM = 0.7
"""Pressing costs a little of the objective, so it begins at this share of the tolerance."""
_NEAR, _AT_REST = 60, 8
"""Residuals, in tolerances, that are worth a bound and that can stand in for one."""
_PATIENCE = 5
"""An excess has stalled if it has not shrunk by a tenth in this many rounds."""
_LONGEST_RELIEF = 15


class Conductor:
    """Reads the tree's tally after each round and gives the `order` for the next."""

    def __init__(
        self,
        weight: float,
        timeline: Timeline,
        *,
        method: Method = "auto",
        tolerance: float = TOLERANCE,
        warm: tuple[float, float] | None = None,
    ) -> None:
        """`warm` is `memory` of an earlier plan."""
        self._weight, self._timeline, self._tolerance = weight, timeline, tolerance
        natural, self._tracking_drop = warm or (_ALONE, 0.0)
        self._penalty = Penalty(timeline.steps, natural)
        self._first_tracking: float | None = None
        self._excesses: deque[float] = deque(maxlen=_PATIENCE)
        self._relief_rounds: int | None = None
        self._optimal = False
        self._cost, self._least_cost = 0.0, -math.inf
        self._tally, self._excess = Tally(), 0.0
        self.order = self._heard = Order(self._penalty.by_step, not warm, bool(warm), method=method)
        self.residual = math.inf
        """The larger of the primal and the dual residual, relative to what is at stake."""
        self.settled = False
        """Whether the latest plans are final, unless the linear model changes."""
        self.convex = True

    @property
    def memory(self) -> tuple[float, float]:
        """What helps a later plan start well."""
        return self._penalty.natural, self._tracking_drop

    @property
    def limits_met(self) -> bool:
        """Whether the latest plans meet every limit of the linear model."""
        return self._excess <= 1 and not self._tally.conceded and self._relief_rounds is None

    @property
    def gap(self) -> float | None:
        """How much lower the objective can be at most."""
        gap = self._timeline.hours * (self._cost - self._least_cost)
        return max(gap, 0.0) if math.isfinite(gap) else None

    def progress(self, round: int, revision: int) -> Progress:
        """The latest round in a user's units."""
        tally, penalty = self._tally, float(np.median(self._heard.penalty))
        values, stiffness = (
            max(tally.homes, 1) * self._timeline.steps,
            penalty / self.order.mean_slope,
        )
        primal_kw = math.sqrt(tally.primal / stiffness / values)
        dual = math.sqrt(tally.dual * stiffness / values)
        return Progress(round, primal_kw, dual, self._excess, self.gap, penalty, revision)

    def hear(self, tally: Tally, excess: Array) -> None:
        """Take the tally and each step's excess after the round that `order` began."""
        self._heard, self._tally, self._excess = self.order, tally, float(excess.max())
        self._cost = tally.tracking - tally.saving
        self._penalty.natural = NATURAL + 2 * self._weight * tally.slope
        opening = self._first_tracking is None or self._heard.concede
        stake = self._stake(tally)
        self.residual = math.inf if opening else math.sqrt(max(tally.primal, tally.dual) / stake)
        if self._heard.certify:
            self._least_cost = max(self._least_cost, self._cost - tally.regret)
            self.convex = tally.convex
        self._excesses.append(self._excess)
        self.settled = False

        if self._heard.alone or self._heard.concede:
            self._penalty.even_out(self._penalty.natural)
            self._give()
        elif self._relief_rounds is not None:
            self._relieve(self._relief_rounds + 1)
        else:
            self._penalty.note(excess)
            self._optimise(stake)

    def model_changed(self, drift: float) -> None:
        """The limits have moved by `drift` slacks since the latest round."""
        self.settled, self._least_cost = False, -math.inf
        self._excesses.clear()
        if self._relief_rounds is None:
            self._optimal &= drift < 20
            self._penalty.level = min(self._penalty.level, self._penalty.natural)
            self._give(certify=self._optimal)

    def _stake(self, tally: Tally) -> float:
        """About what the plans save against idle devices.

        The root never learns the idle profile. So the saving in tracking is estimated from the drop
        since the homes planned alone, with caution where that may have been worse than idle.
        """
        if self._first_tracking is None:
            self._first_tracking = tally.tracking + self._tracking_drop
        drop = self._tracking_drop = abs(self._first_tracking - tally.tracking)
        saving = abs(tally.saving) + drop / 4 + min(drop, tally.tracking) / 2
        return max(saving, tally.surplus / 10, 1e-300)

    def _optimise(self, stake: float) -> None:
        gap = (self._cost - self._least_cost) / stake / self._tolerance
        residual, met = self.residual / self._tolerance, self._excess <= 1
        # Plans that pass a limit look cheaper than they are.
        hidden = 0.0 if met else self._tally.overrun / stake / self._tolerance
        proven = gap <= 1 if self._optimal or met else gap + hidden <= _PRESS_FROM
        self._optimal = (
            proven and (self._optimal or residual <= _NEAR or not self._tally.homes)
        ) or (not self.convex and (self._optimal or residual <= _AT_REST))
        self.settled = self._optimal and met and math.isfinite(gap)

        stalled = not met and self._stalled()
        if stalled and self._penalty.highest:
            self._penalty.even_out(1e3 * self._penalty.natural)
            self._soften()
            return
        if stalled or (self._optimal and not met):
            self._penalty.press(hard=stalled)
        else:
            self._penalty.ease()
        self._give(
            certify=(residual <= _NEAR or met) and not (self._optimal and math.isfinite(gap))
        )

    def _relieve(self, rounds: int) -> None:
        self._relief_rounds = rounds
        at_rest = self._tally.dual <= 1e-5 * self._tally.price and rounds > 2
        if self._excess > 1 and (self._stalled() or rounds > 3 * _LONGEST_RELIEF):
            self._soften()
        elif self._excess <= 1 and (at_rest or rounds >= _LONGEST_RELIEF):
            self._relief_rounds, self._optimal, self._least_cost = None, False, -math.inf
            self._excesses.clear()
            self._penalty.even_out(self._penalty.natural)
            self._give(concede=True)
        else:
            self._give()

    def _stalled(self) -> bool:
        excesses = self._excesses
        return len(excesses) == _PATIENCE and 0.9 * max(excesses) < min(excesses)

    def _soften(self) -> None:
        self._relief_rounds = 0
        self._excesses.clear()
        self._give(soften_from=max(self._excess / 4, 1.0))

    def _give(
        self, *, certify: bool = False, soften_from: float | None = None, concede: bool = False
    ) -> None:
        slope = self._tally.slope / self._tally.homes if self._tally.homes else 1.0
        penalty, method = self._penalty.by_step, self.order.method
        self.order = Order(penalty, False, certify, soften_from, concede, method, slope)
