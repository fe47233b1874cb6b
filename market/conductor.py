"""The root's decisions: the penalty for each round, when limits give way, and when to stop.

Two things must come right, and they want opposite penalties. A low one lets plans travel quickly
to the optimum; a high one makes them obey the limits. So the penalty falls until the plans are
optimal, then rises until the limits hold.

If it has risen a thousandfold and a limit is still passed by as much as before, no price will meet
that limit. The worst limits then turn soft, and further ones only if the rest still cannot hold.
When the plans come to rest they break the soft limits least. Those bounds are conceded, and the
search for the optimum starts again within them.
"""

import math
from collections import deque

from gridarbor.market.exchange import Method, Order, Tally
from gridarbor.market.progress import Progress

TOLERANCE = 5e-4
"""The default gap at which to stop, as a share of what is at stake."""

_ALONE = 0.02
_FALL, _RISE, _LEAP = 0.7, 2.0, 4.0
_LOW, _HOPELESS, _HIGHEST = 0.15, 1e3, 1e5
"""Penalties, as multiples of the natural one."""
_PATIENCE = 4
"""Rounds in which an excess must shrink by a tenth to count as shrinking."""
_LONGEST_RELIEF = 15


class Conductor:
    """Reads the tree's tally after each round and gives the `order` for the next."""

    def __init__(
        self,
        weight: float,
        hours: float,
        *,
        method: Method = "auto",
        tolerance: float = TOLERANCE,
        warm: tuple[float, float] | None = None,
    ) -> None:
        """`warm` is `memory` of an earlier plan."""
        self._weight, self._hours, self._method, self._tolerance = weight, hours, method, tolerance
        self._natural, self._tracking_drop = warm or (0.0, 0.0)
        self._penalty = self._natural / 2
        self._first_tracking: float | None = None
        self._excesses: deque[float] = deque(maxlen=_PATIENCE)
        self._relief_rounds: int | None = None
        self._turns = 0
        self._rising = self._optimal = False
        self._least_cost = -math.inf
        self._cost = 0.0
        self._tally = Tally()
        self.order = Order(self._penalty or _ALONE, not warm, bool(warm), method=method)
        self.residual = math.inf
        """The larger of the primal and the dual residual, relative to what is at stake."""
        self.settled = False
        """Whether the latest plans are final, unless the linear model changes."""
        self.convex = True

    @property
    def memory(self) -> tuple[float, float]:
        """What helps a later plan start well."""
        return self._natural, self._tracking_drop

    @property
    def relieving(self) -> bool:
        """Whether some limits are giving way."""
        return self._relief_rounds is not None

    @property
    def gap(self) -> float | None:
        """How much lower the objective can be at most."""
        gap = self._hours * (self._cost - self._least_cost)
        return max(gap, 0.0) if math.isfinite(gap) else None

    def progress(self, round: int, steps: int, revision: int) -> Progress:
        """The latest round in a user's units."""
        tally, penalty = self._tally, self._used
        values = max(tally.homes, 1) * steps
        slope = self.order.mean_slope
        primal_kw = math.sqrt(tally.primal * slope / values)
        dual = penalty * math.sqrt(tally.dual / slope / values)
        return Progress(round, primal_kw, dual, tally.excess, self.gap, penalty, revision)

    def hear(self, tally: Tally) -> None:
        """Take the tally of the round that `order` began."""
        last, self._tally, self._used = self.order, tally, self.order.penalty
        self._cost = tally.tracking - tally.saving
        self._natural = 4 + 2 * self._weight * tally.slope
        first = self._first_tracking is None
        if self._first_tracking is None:
            self._first_tracking = tally.tracking + self._tracking_drop
        self._tracking_drop = abs(self._first_tracking - tally.tracking)
        # The root never learns the idle profile, so it can only estimate the saving in tracking.
        stake = max(abs(tally.saving) + self._tracking_drop / 4, tally.surplus / 10, 1e-300)
        if last.certify:
            self._least_cost = max(self._least_cost, self._cost - tally.regret)
            self.convex = tally.convex
        primal, dual = (math.sqrt(last.penalty * r / stake) for r in (tally.primal, tally.dual))
        self.residual = math.inf if first or last.concede else max(primal, dual)
        self._excesses.append(tally.excess)
        self.settled = False

        if last.alone or last.concede:
            self._give(self._natural)
        elif self._relief_rounds is not None:
            self._relieve(tally, self._relief_rounds + 1)
        else:
            self._optimise(tally, stake, stuck=dual < primal / 2)

    def model_changed(self, drift: float) -> None:
        """The limits have been linearised anew, and have moved by `drift` slacks."""
        self.settled = False
        self._excesses.clear()
        self._least_cost = -math.inf
        self._optimal &= drift < 20
        self._give(min(self._penalty, self._natural * (4 if self._optimal else 1)), certify=True)

    def _optimise(self, tally: Tally, stake: float, *, stuck: bool) -> None:
        near = self.residual <= 50 * self._tolerance
        certified = self._cost - self._least_cost <= self._tolerance * stake
        if self.convex:
            self._optimal = certified and (near or self._optimal or stuck)
        else:  # no bound need ever be reached, so the residuals alone decide
            self._optimal |= (certified and near) or self.residual <= 20 * self._tolerance
        met = tally.excess <= 1
        self.settled = self._optimal and met and (math.isfinite(self._least_cost))
        rising = not met and (self._optimal or stuck)
        self._turns += rising != self._rising
        self._rising = rising
        # Smaller changes after many turns: ADMM converges once the penalty comes to rest.
        damping = 0.8 ** max(self._turns - 4, 0)

        if rising and self._penalty >= _HOPELESS * self._natural and self._stalled():
            self._relief_rounds = 0
            self._soften(tally)
        elif rising:
            factor = _LEAP if stuck and self._stalled() else _RISE**damping
            self._give(min(self._penalty * factor, _HIGHEST * self._natural), certify=False)
        else:
            fall = _FALL if self._penalty > _LOW * self._natural or met else 1.0
            penalty = min(self._penalty * fall**damping, self._natural)
            self._give(
                max(penalty, self._natural / 1e4), certify=self.residual <= 100 * self._tolerance
            )

    def _relieve(self, tally: Tally, rounds: int) -> None:
        self._relief_rounds = rounds
        resting = tally.dual * self._penalty**2 <= 1e-5 * tally.price
        if tally.excess > 1 and (
            (rounds > _PATIENCE and self._stalled()) or rounds > 3 * _LONGEST_RELIEF
        ):
            self._relief_rounds = 0
            self._soften(tally)
        elif tally.excess <= 1 and ((resting and rounds > 2) or rounds >= _LONGEST_RELIEF):
            self._relief_rounds, self._optimal, self._least_cost = None, False, -math.inf
            self._turns = 0
            self._excesses.clear()
            self._give(self._natural, concede=True)
        else:
            self._give(self._penalty)

    def _stalled(self) -> bool:
        excesses = self._excesses
        return len(excesses) == _PATIENCE and excesses[-1] > 0.9 * max(excesses)

    def _soften(self, tally: Tally) -> None:
        self._excesses.clear()
        self._give(self._penalty, soften_from=max(tally.excess / 4, 1.0))

    def _give(
        self,
        penalty: float,
        *,
        certify: bool = False,
        soften_from: float | None = None,
        concede: bool = False,
    ) -> None:
        self._penalty = penalty
        slope = self._tally.slope / self._tally.homes if self._tally.homes else 1.0
        self.order = Order(penalty, False, certify, soften_from, concede, self._method, slope)
