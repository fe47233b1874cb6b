"""The default method: one copy of all plans, projected on the whole tree's limits at once."""

from collections.abc import Sequence

import msgspec
import numpy as np

from gridarbor.market import projection
from gridarbor.market.arrays import Array
from gridarbor.market.balancer import Balancer, Offer
from gridarbor.market.branch import Branch
from gridarbor.market.compiled import compiled
from gridarbor.market.exchange import Steer, Sums
from gridarbor.market.problem import Objective

_RELAXATION = 1.5
_INERTIA = 1e-3
"""Ties each price to its last value, so that limits that repeat or contradict each other leave the
projection solvable. It has no effect once prices settle."""


class JointBalancer(Balancer):
    """A home's *wish* is where its plan would go if the price that it faced were lifted."""

    def __init__(self, branch: Branch, objective: Objective | None, *, fast: bool) -> None:
        super().__init__(branch, objective, fast=fast)
        self._project = compiled(projection.project) if fast else projection.project
        self._outside_wish_pu = np.zeros(self.steps)
        self._outside = self.rows[:, -1].copy()
        self._port_weights = self.rows[:, self.homes : -1].T.copy()
        self._children = np.array(
            [
                (c.start - self.homes, c.stop - self.homes, row, c.start - self.homes + 3 * index)
                for index, (c, row) in enumerate(zip(self.columns, self.outside_rows, strict=True))
            ],
            dtype=np.int64,
        ).reshape(-1, 4)

    def _gather(self, net_kw: Array, anchor_kw: Array, sums: Sums, below: Sequence[Sums]) -> Sums:
        # A round alone has no prices, so its wishes hold for whatever penalty comes next.
        self._penalty = None if self.order.phase == "alone" else self.order.penalty
        penalty = self.order.penalty
        self._wish_kw = self.offer.price * (self.slope[:, None] * (1 / penalty))
        self._wish_kw += _RELAXATION * net_kw
        self._wish_kw -= (_RELAXATION - 1) * anchor_kw
        wishes = [self._wish_kw]
        pressures = [np.empty((0, self.steps))]
        for child in below:
            wishes.append(child.power_kw if child.wish_kw is None else child.wish_kw)
            idle = np.zeros((3 + len(child.power_kw), self.steps))
            pressures.append(idle if child.pressure is None else child.pressure)
        self._wishes = self.rows[:, :-1] @ np.concatenate(wishes)
        self._pressures = np.concatenate(pressures)
        opening = self.offer.anchor_kw is None
        outside_pu = self.steer.outside_pu if opening else self._outside_wish_pu
        pressure = None if self.branch.parent is None else self._solve(penalty, outside_pu)[2]
        return msgspec.structs.replace(sums, wish_kw=self._wishes[-self.ports :], pressure=pressure)

    def _spread(self, net_kw: Array) -> tuple[Offer, list[Steer]]:
        penalty = self.order.penalty if self._penalty is None else self._penalty
        wish_pu = self.steer.outside_wish_pu
        wish_pu = self.steer.outside_pu if wish_pu is None else wish_pu
        scaled, wishes_pu, pressure = self._solve(penalty, wish_pu)
        # This subtree's own pull on its neighbours scales with the penalty, which may now change.
        own_pull = self.steer.outside_slope * pressure[2]
        self._outside_wish_pu = wish_pu + own_pull * (penalty / self.order.penalty - 1)
        self.prices[: -self.ports] = penalty * scaled[: -self.ports]
        price = self.rows.T @ self.prices
        anchor_kw = self._wish_kw - price[: self.homes] * (self.slope[:, None] * (1 / penalty))
        rows = self.outside_rows
        outside = self.sums[rows], wishes_pu, self.row_slopes()[rows].tolist()
        return (
            Offer(price[: self.homes], anchor_kw, self.penalties()),
            [Steer(price[c], *rest) for c, *rest in zip(self.columns, *outside, strict=True)],
        )

    def _solve(self, penalty: Array, outside_pu: Array) -> tuple[Array, Array, Array]:
        """The rows' prices over the penalty, the children's outside voltages, and the pressure."""
        scaled = self.prices / penalty
        slopes = self.row_slopes()
        inertia = _INERTIA * slopes[: self.priced, None]
        inside = self._wishes.copy()
        inside[: self.priced] += inertia * scaled[: self.priced]
        values = inside - self.slopes[:, -self.ports :] @ scaled[-self.ports :]
        values += self._outside[:, None] * outside_pu
        shift = np.empty((len(self.columns), self.steps))
        pressure = np.empty((3 + self.ports, self.steps))
        self._project(
            self.slopes, self._outside, self.steer.outside_slope, values, *self.targets(),
            inertia + self.give(slopes, penalty), scaled,
            self._port_weights, self._children, self._pressures, shift, pressure, inside,
        )  # fmt: skip
        return scaled, values[self.outside_rows] + shift, pressure
