"""The local problems of some homes in one plan, whatever their devices."""

from collections.abc import Sequence

import numpy as np

from gridarbor.agents.devices.home import idle_cost, idle_net_kw
from gridarbor.agents.fleet import Fleet, fits_fleet
from gridarbor.agents.messages import FIGURES
from gridarbor.agents.planner import DevicePlan, Planner
from gridarbor.agents.prosumer import Prosumer
from gridarbor.market.arrays import Array, Index
from gridarbor.market.timeline import Timeline

_ALONE_PENALTY = 1e-5
_LEAST_STAKE = 1e-3
"""A home's surplus is at least this share of all it could shift, so that a plan in which nothing
can be gained still has a scale to be judged by."""


class Group:
    """Homes with at most a battery share one `Fleet`; each of the others has its own planner.

    A home's *slope* says how many kW it offers to move per unit of price: its size over its
    tariff's range. It is rounded to a power of two, and gives away neither.
    """

    def __init__(self, prosumers: Sequence[Prosumer], timeline: Timeline, *, fast: bool) -> None:
        self.prosumers, self.timeline, self._fast = prosumers, timeline, fast
        simple = np.array([fits_fleet(prosumer) for prosumer in prosumers])
        self._fleet_row = simple.cumsum() - 1
        fleet = [prosumer for prosumer, fits in zip(prosumers, simple, strict=True) if fits]
        self._fleet = Fleet(fleet, timeline, fast=fast) if fleet else None
        self._simple = simple
        self._general: dict[int, Planner] = {}
        self.idle_kw = np.array([prosumer.power_kw for prosumer in prosumers], dtype=float)
        size_kw, own_cost = np.zeros(len(prosumers)), np.zeros(len(prosumers))
        if self._fleet is not None:
            size_kw[simple] = self._fleet.size_kw
        for home in np.flatnonzero(~simple).tolist():
            from gridarbor.agents.general import GeneralPlanner  # HiGHS only where it is needed

            self._general[home] = GeneralPlanner(prosumers[home], timeline)
            size_kw[home] = self._general[home].size_kw[0]
            self.idle_kw[home] = idle_net_kw(prosumers[home], timeline)
            own_cost[home] = idle_cost(prosumers[home], timeline)

        buy, sell = (np.array([getattr(p, side) for p in prosumers]) for side in ("buy", "sell"))
        bills = np.vecdot(self.idle_kw, np.where(self.idle_kw > 0, buy, sell))
        self._idle_cost = bills + own_cost / timeline.hours
        highest, lowest = np.maximum(buy, sell).max(axis=1), np.minimum(buy, sell).min(axis=1)
        spread = np.maximum(highest - lowest, np.maximum(highest, -lowest) / 4)
        spread[spread == 0] = 0.1
        self._least_stake = _LEAST_STAKE * size_kw * spread * timeline.steps
        # A home that cannot move has no slope, and any stiffness will do for it.
        self._give = np.exp2(np.round(np.log2(np.where(size_kw > 0, size_kw / spread, 1.0))))
        self._slope = self._give * (size_kw > 0)

    def answer(
        self, homes: Index, price: Array, anchor_kw: Array, penalty: Array, *, certify: bool
    ) -> tuple[Array, Array]:
        """Plan for some homes. Returns their net power and the figures of a `Reply`."""
        net_kw, cost = self._respond(homes, price, anchor_kw, penalty)
        figures = np.zeros((len(homes), FIGURES))
        slope, saving, surplus, regret, convex, swing = figures.T
        paid = np.vecdot(price, net_kw)
        slope[:] = self._slope[homes]
        saving[:] = self._idle_cost[homes] - cost
        gain = saving + np.vecdot(price, self.idle_kw[homes]) - paid
        surplus[:] = np.maximum(gain, self._least_stake[homes])
        convex[:] = 1.0
        moved_kw = net_kw - self.idle_kw[homes]
        swing[:] = np.vecdot(moved_kw, moved_kw) / self._give[homes]
        if certify:
            bound, convex[:] = self._lower_bound(homes, price)
            regret[:] = np.maximum(cost + paid - bound, 0.0)
        return net_kw, figures

    def devices(self, home: int) -> tuple[DevicePlan, ...]:
        """The devices' parts in a home's latest plan."""
        if self._fleet is not None and self._simple[home]:
            return self._fleet.devices(int(self._fleet_row[home]))
        return self._general[home].devices(0)

    def alone(self) -> tuple[Array, Array]:
        """Each home's net power and cost if it optimised by itself. Keeps the latest plans."""
        return Group(self.prosumers, self.timeline, fast=self._fast).plan_alone()

    def plan_alone(self) -> tuple[Array, Array]:
        """The same, but these become the latest plans."""
        price, penalty = np.zeros_like(self.idle_kw), np.full_like(self.idle_kw, _ALONE_PENALTY)
        net_kw, cost = self._respond(np.arange(len(price)), price, self.idle_kw, penalty)
        return net_kw, cost * self.timeline.hours

    def _respond(
        self, homes: Index, price: Array, anchor_kw: Array, penalty: Array
    ) -> tuple[Array, Array]:
        stiffness = penalty * (1 / self._give[homes, None])
        if self._fleet is not None and not self._general:
            net_kw, cost = self._fleet.respond(price, anchor_kw, stiffness, homes)
            return net_kw, cost / self.timeline.hours
        net_kw, cost, simple = np.empty(price.shape), np.empty(len(homes)), self._simple[homes]
        if self._fleet is not None:
            net_kw[simple], cost[simple] = self._fleet.respond(
                price[simple], anchor_kw[simple], stiffness[simple], self._fleet_row[homes[simple]]
            )
        for row in np.flatnonzero(~simple):
            one, planner = slice(row, row + 1), self._general[int(homes[row])]
            net_kw[one], cost[one] = planner.respond(price[one], anchor_kw[one], stiffness[one])
        return net_kw, cost / self.timeline.hours

    def _lower_bound(self, homes: Index, price: Array) -> tuple[Array, Array]:
        bound, convex, simple = np.empty(len(homes)), np.empty(len(homes)), self._simple[homes]
        if self._fleet is not None:
            bound[simple] = self._fleet.lower_bound(price[simple], self._fleet_row[homes[simple]])
            convex[simple] = self._fleet.convex
        for row in np.flatnonzero(~simple):
            planner = self._general[int(homes[row])]
            bound[row], convex[row] = planner.lower_bound(price[row : row + 1])[0], planner.convex
        return bound / self.timeline.hours, convex
