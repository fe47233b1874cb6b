"""The paper's method, corrected: each limit holds its own copy of the plans below it.

This is ADMM for the sharing problem (Boyd et al. 2010, section 7.3), once per limit. Each limit is
scaled so that its weights have a mean square of 1, and all copies share one stiffness.
"""

from collections.abc import Sequence

import numpy as np

from gridarbor.market.arrays import Array
from gridarbor.market.balancer import Balancer, Offer
from gridarbor.market.exchange import Steer, Sums


class PaperBalancer(Balancer):
    """As in the paper, a limit prices only the prosumers below its aggregator."""

    def _metric(self, slope: Array) -> Array:
        return (slope > 0).astype(float)

    def _gather(self, net_kw: Array, anchor_kw: Array, sums: Sums, below: Sequence[Sums]) -> Sums:
        self._below = sums.tally.homes
        return sums

    def _spread(self, net_kw: Array) -> tuple[Offer, list[Steer]]:
        steer, priced, ports = self.steer, slice(self.priced), slice(-self.ports, None)
        stiffness = self.order.penalty / self.order.mean_slope
        squares = self.slopes.diagonal()
        scale = np.divide(self._below, squares, out=np.zeros_like(squares), where=squares > 0)
        # Equations 12 to 14 come to one step on the limit's price.
        reach = squares[priced, None]
        wish = self.sums[priced] + reach * self.prices[priced] / stiffness
        yielding = reach * (1 + self.softness(stiffness))
        over = (wish - np.clip(wish, *self.targets())) * (reach > 0)
        push = np.zeros_like(self.prices)
        push[priced] = stiffness * over / np.where(reach > 0, yielding, 1) - self.prices[priced]
        self.prices[priced] += push[priced]
        copies = np.zeros_like(self.slopes)
        copies[priced, priced] = np.diag(scale[priced])
        if steer.push is not None and steer.copies is not None:
            push[ports], copies[ports, ports] = steer.push, steer.copies

        price, push = self.rows.T @ self.prices, self.rows.T @ push
        own = self.rows[:, : self.homes]
        own_stiffness = np.outer(np.maximum((own * (copies @ own)).sum(axis=0), 1e-3), stiffness)
        anchor_kw = net_kw - push[: self.homes] / own_stiffness
        penalty = own_stiffness * np.where(self.slope > 0, self.slope, 1)[:, None]
        return Offer(price[: self.homes], anchor_kw, penalty), [
            Steer(price[c], self.sums[row], push=push[c], copies=rows.T @ copies @ rows)
            for c, row in zip(self.columns, self.outside_rows, strict=True)
            for rows in [self.rows[:, c]]
        ]
