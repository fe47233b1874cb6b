"""The default method: one copy of all plans, projected on the whole tree's limits at once."""

from collections.abc import Sequence

import msgspec
import numpy as np

from gridarbor.market import projection, sweeps
from gridarbor.market.arrays import Array
from gridarbor.market.balancer import Balancer, Offer
from gridarbor.market.branch import Branch
from gridarbor.market.compiled import compiled
from gridarbor.market.exchange import Steer, Sums
from gridarbor.market.problem import Objective

_RELAXATION = 1.4


class JointBalancer(Balancer):
    """A home's *wish* is where its plan would go if the price that it faced were lifted."""

    def __init__(self, branch: Branch, objective: Objective | None, *, fast: bool) -> None:
        super().__init__(branch, objective, fast=fast)
        self._project = compiled(projection.project, fast=fast)
        self._move = compiled(sweeps.move, fast=fast)
        self._inputs = self.rows[:, :-1].copy()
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
        self._pressures = np.zeros((sum(branch.child_ports) + 3 * len(self.columns), self.steps))

    def _gather(self, net_kw: Array, anchor_kw: Array, sums: Sums, below: Sequence[Sums]) -> Sums:
        # A round alone has no prices, so its wishes hold for whatever penalty comes next.
        self._penalty = None if self.order.phase == "alone" else self.order.penalty
        penalty = self.order.penalty
        self._wish_kw = _RELAXATION * net_kw - (_RELAXATION - 1) * anchor_kw
        self._move(self._wish_kw, self.offer.price, self.slope, 1 / penalty, self._wish_kw)
        wishes = [child.power_kw if child.wish_kw is None else child.wish_kw for child in below]
        self._wishes = self._inputs @ np.concatenate([self._wish_kw, *wishes])
        for child, first in zip(below, self._children[:, 3].tolist(), strict=True):
            rows = slice(first, first + 3 + len(child.power_kw))
            self._pressures[rows] = 0.0 if child.pressure is None else child.pressure
        opening = self.offer.anchor_kw is None
        outside_pu = self.steer.outside_pu if opening else self._outside_wish_pu
        pressure = None
        if self.branch.parent is not None:
            _, pressure = self._solve(penalty, outside_pu, self.prices.copy())
        return msgspec.structs.replace(sums, wish_kw=self._wishes[-self.ports :], pressure=pressure)

    def _spread(self, net_kw: Array) -> tuple[Offer, list[Steer]]:
        penalty = self.order.penalty if self._penalty is None else self._penalty
        wish_pu = self.steer.outside_wish_pu
        wish_pu = self.steer.outside_pu if wish_pu is None else wish_pu
        wishes_pu, pressure = self._solve(penalty, wish_pu, self.prices)
        if self.steer.outside_slope:  # its own pull on its neighbours scales with the new penalty
            own_pull = self.steer.outside_slope * pressure[2]
            wish_pu = wish_pu + own_pull * (penalty / self.order.penalty - 1)
        self._outside_wish_pu = wish_pu
        price = self.rows.T @ self.prices
        anchor_kw = np.empty_like(net_kw)
        self._move(self._wish_kw, price, self.slope, -1 / penalty, anchor_kw)
        rows = self.outside_rows
        outside = self.sums[rows], wishes_pu, self.row_slopes[rows].tolist()
        return (
            Offer(price[: self.homes], anchor_kw, self.penalties()),
            [Steer(price[c], *rest) for c, *rest in zip(self.columns, *outside, strict=True)],
        )

    def _solve(self, penalty: Array, outside_pu: Array, prices: Array) -> tuple[Array, Array]:
        """Improve `prices`. Returns the children's outside voltages, and the pressure."""
        outside = np.empty((len(self.columns), self.steps))
        pressure = np.empty((3 + self.ports, self.steps))
        self._project(
            self.slopes, self._outside, self.steer.outside_slope, self._wishes, outside_pu,
            *self.targets(), self.softness(penalty), penalty,
            self._port_weights, self._children, self._pressures, prices, outside, pressure,
        )  # fmt: skip
        return outside, pressure
