"""An aggregator's side of one plan: from each request to its children's, and back to an answer."""

from typing import NamedTuple

import numpy as np

from gridarbor.agents.guard import MOST, checksum, checksums, require, require_array
from gridarbor.agents.ledger import Ledger
from gridarbor.agents.messages import Award, Call, Commit, Message, Report, Signal
from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch
from gridarbor.market.joint import JointBalancer
from gridarbor.market.memory import Memory, carry_plan
from gridarbor.market.paper import PaperBalancer
from gridarbor.market.problem import Objective


class Requests(NamedTuple):
    """What goes down the tree."""

    to_homes: Signal | Award
    to_children: list[Message]


class Work:
    """It knows nothing of time or of who has answered."""

    def __init__(
        self,
        call: Call,
        branch: Branch,
        objective: Objective | None,
        memory: Memory | None,
        *,
        most_kw: float,
        fast: bool,
    ) -> None:
        self.plan, self.revision, timeline = call.plan, call.revision, call.plan.timeline
        method = PaperBalancer if call.order.method == "paper" else JointBalancer
        self.balancer = balancer = method(branch, objective, fast=fast)
        self.ledger = Ledger(branch, timeline, most_kw)
        self._report: Report | None = None
        if memory is not None and call.order.phase != "alone":
            known = memory.series.get(branch.id)
            if known is not None and known.shape[:-1] == balancer.prices.shape[:-1]:
                balancer.resume(carry_plan(known, memory.timeline, timeline))

    def revise(self, call: Call, branch: Branch) -> None:
        """Take new bounds for the same limits."""
        require(_outline(branch) == _outline(self.balancer.branch), "misshapen")
        self.balancer.revise(branch)
        self.revision = call.revision

    def spread(self, call: Call) -> Requests:
        """Begin a round."""
        require(len(call.steer.price) == self.balancer.ports, "misshapen")
        self._report, head = None, (call.plan, call.round)
        offer, steers = self.balancer.spread(call.order, call.steer)
        self.ledger.price = offer.price
        calls: list[Message] = [Call(*head, call.order, steer, call.revision) for steer in steers]
        idle = call.order.phase == "idle"
        signal = Signal(call.plan, call.round, *offer, call.order.certify, idle)
        return Requests(signal, calls)

    def gather(self, round: int) -> Report:
        """End a round."""
        sums = self.balancer.gather(*self.ledger.answers())
        self._report = Report(self.plan, round, sums, self.ledger.missing)
        return self._report

    def holds(self, commit: Commit) -> bool:
        """Whether its latest round is the very one that the parent summed and commits."""
        report = self._report
        if report is None or (commit.plan, commit.of_round) != (report.plan, report.round):
            return False
        return commit.checksum in (None, checksum(report.sums.power_kw))

    def commit(self, commit: Commit) -> tuple[Requests, Array]:
        """End the plan. Also returns the parts of the price on all power below."""
        balancer, head = self.balancer, (commit.plan, commit.round, commit.of_round, commit.safe)
        require_array(commit.prices, (3, balancer.ports, balancer.steps))
        if commit.keep:
            balancer.keep()
        parts, total = balancer.price_parts(commit.prices)
        net_kw, _, _, children = self.ledger.answers()
        award = Award(*head, np.swapaxes(parts[:, : balancer.homes], 0, 1), checksums(net_kw))
        commits: list[Message] = [
            Commit(*head, parts[:, columns], checksum(child.power_kw), commit.keep)
            for columns, child in zip(balancer.columns, children, strict=True)
        ]
        return Requests(award, commits), total

    def memory(self) -> Memory:
        """The prices to start the next plan from. Any that ran away must not spoil it."""
        prices = self.balancer.kept
        sound = np.where(np.abs(prices) <= MOST**0.5, prices, 0.0)
        return Memory(self.plan.timeline, {self.balancer.branch.id: sound})


def _outline(branch: Branch) -> object:
    return branch.limits, branch.prosumers, branch.children, branch.child_ports, len(branch.ports)
