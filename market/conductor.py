"""The root's decisions: what to order for each round, and when to stop.

Plans are final when the limits hold (the primal residual), the plans have come to rest (the dual
residual) and a lower bound proves them near optimal. Where the problem is not convex no bound need
ever come close, and smaller residuals take its place.

If a limit is still passed by as much as before when the penalty has risen a thousandfold, no price
will meet it. The conductor then orders relief (see `bounds`), and once that has found how little
can be conceded, searches for the optimum again.
"""

import math

import numpy as np

from gridarbor.market.exchange import Method, Order, Sums, Tally
from gridarbor.market.penalty import NATURAL, Penalty
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline

TOLERANCE = 7e-4
"""The default gap at which to stop, as a share of what is at stake."""

_ALONE = 0.02
_PRESS_FROM = 0.85
"""Pressing costs a little of the objective, so it begins at this share of the tolerance."""
_ROUGH, _NEAR = 0.1, 0.04
"""Residuals that are worth linearising a grid around, and worth a lower bound."""
_AT_REST = 10
"""The residual, in tolerances, that stands in for a bound."""
_EVEN_RELIEF, _SHORTEST_RELIEF, _LONGEST_RELIEF = 6, 18, 40
_MOST_RELIEFS = 3
_RELIEF = 1e6
"""At this multiple of the natural penalty, bills count for nothing beside an excess."""
_CONCEDED = 5
"""Bounds that were conceded are not exact, so the tolerance widens by this factor."""


class Conductor:
    """Reads the tree's sums after each round and gives the `order` for the next."""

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
        self._penalty = Penalty(timeline.steps, natural, balanced=method == "auto")
        self._patience = 1 if method == "auto" else 6
        self._first_tracking: float | None = None
        self._cost, self._least_cost = 0.0, -math.inf
        self._tally, self._excess, self._residuals = Tally(), 0.0, (0.0, 0.0)
        self._reliefs = 0
        self._restart()
        self.order = self._heard = Order(self._penalty.by_step, not warm, bool(warm), method=method)
        self.rough = False
        """Whether the plans are near enough their end to linearise a grid around them."""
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
        return self._excess <= 1 and not self._tally.conceded

    @property
    def gap(self) -> float | None:
        """How much lower the objective can be at most."""
        gap = self._timeline.hours * (self._cost - self._least_cost)
        return max(gap, 0.0) if math.isfinite(gap) else None

    def progress(self, round: int, revision: int) -> Progress:
        """The latest round in a user's units."""
        penalty = float(np.median(self._heard.penalty))
        values = max(self._tally.homes, 1) * self._timeline.steps
        primal, dual = (math.sqrt(squares / values) for squares in self._residuals)
        scale = math.sqrt(penalty / self.order.mean_slope)
        return Progress(
            round, primal / scale, dual * scale, self._excess, self.gap, penalty, revision
        )

    def hear(self, sums: Sums) -> None:
        """Take the answer to the round that `order` began."""
        self._heard, self._tally = self.order, (tally := sums.tally)
        self._excess, self._residuals = float(sums.excess.max()), sums.residuals.sum(1).tolist()
        self._excesses.append(self._excess)
        self._cost = tally.tracking - tally.saving
        self._penalty.natural = NATURAL + 2 * self._weight * tally.slope
        stake = self._stake()
        if self._heard.certify:
            self._least_cost = max(self._least_cost, self._cost - tally.regret)
            self.convex = tally.convex
        self.settled = False

        if self._heard.alone:
            self._penalty.even_out()
            self._give()
        elif self._heard.relief is not None:
            self._relieve()
        else:
            self._penalty.balance(
                sums.excess, sums.residuals, loosen=not self._optimal, convex=self.convex
            )
            self._optimise(stake, math.sqrt(max(self._residuals) / stake))

    def model_changed(self, drift: float) -> None:
        """The limits have moved by `drift` slacks since the latest round."""
        self.settled = False
        if self.order.relief is None:
            optimal, least_cost = self._optimal, self._least_cost
            self._restart()
            if drift < 20:  # too little to matter to the objective
                self._optimal, self._least_cost = optimal, least_cost
            self._penalty.level = min(self._penalty.level, self._penalty.natural)
            self._give(certify=True)

    def _restart(self) -> None:
        self._excesses: list[float] = []
        self._optimal, self._least_cost = False, -math.inf
        self._pressed_at: float | None = None
        self._too_cheap = 0

    def _stake(self) -> float:
        """About what the plans save against idle devices.

        The root never learns the idle profile. So the saving in tracking is estimated from the drop
        since the homes planned alone, with caution where that may have been worse than idle.
        """
        tally = self._tally
        if self._first_tracking is None:
            self._first_tracking = tally.tracking + self._tracking_drop
        drop = self._tracking_drop = abs(self._first_tracking - tally.tracking)
        saving = abs(tally.saving) + drop / 4 + min(drop, tally.tracking) / 2
        return max(saving, tally.surplus / 10, 1e-300)

    def _optimise(self, stake: float, residual: float) -> None:
        met, rounds = self._excess <= 1, len(self._excesses)
        tolerance = self._tolerance * (_CONCEDED if self._tally.conceded else 1)
        gap = (self._cost - self._least_cost) / stake / tolerance
        # Plans that pass a limit look cheaper than they are.
        hidden = self._tally.overrun / stake / tolerance
        if self._optimal:
            self._optimal = gap <= 1 or not self.convex
        elif residual <= _NEAR:
            proven = gap <= 1 if met else gap + hidden <= _PRESS_FROM
            at_rest = rounds > 1 and residual <= _AT_REST * tolerance
            self._optimal = proven or (at_rest and not self.convex)
        # Plans that cost less than any that meets the limits can gain only by meeting them.
        self._too_cheap = self._too_cheap + 1 if gap < 0 else 0
        self._optimal |= self._too_cheap >= 4 * self._patience
        self.settled = self._optimal and met and math.isfinite(gap)
        self.rough = residual <= _ROUGH or rounds >= 8

        if met or self._excess < (self._pressed_at or 0) / 2:
            self._pressed_at = None
        elif self._pressed_at is None and self._stalled():
            self._pressed_at = self._excess

        if met or not (self._optimal or self._pressed_at):
            self._penalty.ease()
        elif not self._penalty.overwhelming or self._shrinks(3 * self._patience, 0.7):
            self._penalty.press()
        else:
            self._restart()
            self._penalty.even_out(_RELIEF)
            self._give(relief=0.0)
            return
        wanted = residual <= _NEAR or met or rounds % 4 == 0
        self._give(certify=wanted and not (self._optimal and math.isfinite(gap)))

    def _relieve(self) -> None:
        rounds = len(self._excesses)
        at_rest = rounds >= _SHORTEST_RELIEF and not self._tally.moving
        if not (at_rest or rounds >= _LONGEST_RELIEF * self._patience):
            self._give(relief=0.0 if rounds < _EVEN_RELIEF else max(self._excess, 1.0))
        elif self._reliefs + 1 >= _MOST_RELIEFS:  # conceding has not helped, so this plan stands
            self.settled = True
        else:
            self._reliefs += 1
            self._restart()
            self._penalty.even_out()
            self._give()

    def _stalled(self) -> bool:
        """Whether the worst excess stands still, or has long stopped getting better."""
        recent = self._excesses[-7 * self._patience :]
        still = len(recent) == 7 * self._patience and 0.9 * max(recent) < min(recent)
        return still or not self._shrinks(25 * self._patience, 0.5)

    def _shrinks(self, rounds: int, share: float) -> bool:
        """Whether the latest `rounds` brought the excess below a share of its best before them."""
        recent, before = self._excesses[-rounds:], self._excesses[-2 * rounds : -rounds]
        return not before or min(recent) <= max(share * min(before), 1)

    def _give(self, *, certify: bool = False, relief: float | None = None) -> None:
        slope = self._tally.slope / self._tally.homes if self._tally.homes else 1.0
        self.order = Order(self._penalty.by_step, False, certify, relief, self.order.method, slope)
