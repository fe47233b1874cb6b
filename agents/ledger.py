"""An aggregator's record of its children's latest answers in one plan."""

import msgspec
import numpy as np

from gridarbor.agents.guard import MOST, MOST_COUNT, MOST_KW, require, require_array
from gridarbor.agents.messages import FIGURES, Receipt, Reply, Report
from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch
from gridarbor.market.exchange import Sums, Tally
from gridarbor.market.memory import Memory, carry
from gridarbor.market.timeline import Timeline

_LEAST_TARIFF, _MOST_TARIFF = 1e-6, 1e6
"""Per kWh, in any currency."""
_LEAST_SLOPE = 1e-18
_MOST_SUBTREE_KW = 1e4 * MOST_KW


class Ledger:
    """Checks each answer before it enters a sum, and stands in for children that drop out."""

    def __init__(self, branch: Branch, timeline: Timeline, most_kw: float) -> None:
        self._branch, self._timeline, self._most_kw = branch, timeline, most_kw
        self._row = {home: row for row, home in enumerate(branch.prosumers)}
        self._net_kw = np.zeros((len(self._row), timeline.steps))
        self._figures = np.zeros((len(self._row), FIGURES))
        self._sums = {
            child: _fixed(np.zeros((ports, timeline.steps)))
            for child, ports in zip(branch.children, branch.child_ports, strict=True)
        }
        self._missing_below: dict[str, tuple[str, ...]] = {}
        self.absent: set[str] = set()
        self.price = np.zeros(0)
        """What the homes are offered in this round."""

    @property
    def missing(self) -> tuple[str, ...]:
        """All nodes below that count as fixed load."""
        return tuple(sorted(self.absent.union(*self._missing_below.values())))

    def enter_reply(self, homes: tuple[str, ...], reply: Reply) -> None:
        """Take some homes' plans."""
        require_array(reply.net_kw, (len(homes), self._timeline.steps), self._most_kw)
        require_array(reply.figures, (len(homes), FIGURES))
        require(self._is_plausible(reply.figures), "implausible")
        if homes == self._branch.prosumers:
            self._net_kw[:], self._figures[:] = reply.net_kw, reply.figures
            return
        require(self._row.keys() >= set(homes), "unexpected")
        rows = self._row[homes[0]] if len(homes) == 1 else [self._row[home] for home in homes]
        self._net_kw[rows], self._figures[rows] = reply.net_kw, reply.figures

    def enter_report(self, child: str, report: Report) -> None:
        """Take a child aggregator's sums."""
        require(child in self._sums, "unexpected")
        sums, (ports, steps) = report.sums, self._sums[child].power_kw.shape
        require_array(sums.power_kw, (ports, steps), _MOST_SUBTREE_KW)
        require_array(sums.slopes, (ports, ports))
        require_array(sums.excess, (steps,))
        require_array(sums.residuals, (2, steps), MOST**2)
        if sums.wish_kw is not None:
            require_array(sums.wish_kw, (ports, steps))
        if sums.pressure is not None:
            require_array(sums.pressure, (3 + ports, steps), MOST**2)
        tally = sums.tally
        squares = tally.slope, tally.tracking, tally.surplus, tally.swing, sums.residuals.min()
        require(min(*squares, sums.slopes.diagonal().min(), sums.excess.min()) >= 0, "implausible")
        counts = tally.homes, tally.moving, tally.crowd, tally.conceded
        require(all(0 <= n < MOST_COUNT for n in counts), "implausible")
        require(all(abs(n) <= MOST**2 for n in msgspec.structs.astuple(tally)), "implausible")
        self._sums[child], self._missing_below[child] = sums, report.missing

    def unconfirmed(self, senders: tuple[str, ...], receipt: Receipt) -> tuple[str, ...]:
        """Whom a receipt names. A home may speak for itself alone."""
        require(senders[0] in self._sums or set(receipt.missing) <= set(senders), "unexpected")
        return receipt.missing

    def excuse(self, child: str, committed: Memory | None) -> None:
        """Count a child as fixed load from now on.

        It will go on with the plan last committed, so that is the best guess of its load. Failing
        that it is its latest answer, and failing that zero.
        """
        self.absent.add(child)
        self._missing_below.pop(child, None)
        row = self._row.get(child)
        load_kw = self._sums[child].power_kw if row is None else self._net_kw[row]
        known = committed.series.get(child) if committed else None
        if committed and known is not None and known.shape[:-1] == load_kw.shape[:-1]:
            load_kw = carry(known, committed.timeline, self._timeline)
        if row is None:
            self._sums[child] = _fixed(load_kw)
        else:
            self._net_kw[row], self._figures[row] = load_kw, (0, 0, 0, 0, 1, 0)

    def answers(self) -> tuple[Array, Array, Tally, list[Sums]]:
        """The arguments of `Balancer.gather`."""
        _, saving, surplus, regret, convex, swing = self._figures.sum(axis=0).tolist()
        all_convex = convex == len(self._row)
        own = Tally(saving=saving, surplus=surplus, swing=swing, regret=regret, convex=all_convex)
        return self._net_kw.copy(), self._figures[:, 0].copy(), own, list(self._sums.values())

    def loads(self) -> Memory:
        """Each child's latest power."""
        series = dict(zip(self._row, self._net_kw, strict=True))
        return Memory(self._timeline, series | {c: s.power_kw for c, s in self._sums.items()})

    def _is_plausible(self, figures: Array) -> bool:
        """Whether a home of `most_kw` could have these. NaN fails each comparison."""
        least, most = figures.min(axis=0).tolist(), figures.max(axis=0).tolist()
        (slope, saving, surplus, regret, convex, _), slopes = most, figures[:, 0]
        swing_kw = 2 * self._most_kw * self._timeline.steps
        stake = max(surplus, regret) / swing_kw - _MOST_TARIFF
        return (
            all(least[figure] >= 0 for figure in (0, 2, 3, 4, 5))
            and convex <= 1
            and slope <= self._most_kw / _LEAST_TARIFF
            and (least[0] >= _LEAST_SLOPE or not slopes[slopes < _LEAST_SLOPE].any())
            and max(saving, -least[1]) <= swing_kw * _MOST_TARIFF
            and (stake <= 0 or stake <= np.abs(self.price).max(initial=0))
        )


def _fixed(power_kw: Array) -> Sums:
    ports, steps = power_kw.shape
    return Sums(power_kw, np.zeros((ports, ports)), np.zeros(steps), np.zeros((2, steps)), Tally())
