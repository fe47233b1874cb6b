"""The aggregator's state machine."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridarbor.agents import guard
from gridarbor.agents.guard import Refused, is_new, require, require_array
from gridarbor.agents.ledger import Ledger
from gridarbor.agents.messages import (
    AskLimits,
    Award,
    Call,
    Commit,
    Limits,
    Message,
    Plan,
    Receipt,
    Reply,
    Report,
    Signal,
)
from gridarbor.agents.node import VALIDATOR, Patience, Post
from gridarbor.agents.rollcall import Rollcall, only
from gridarbor.market.arrays import Array
from gridarbor.market.balancer import Balancer
from gridarbor.market.branch import Branch
from gridarbor.market.joint import JointBalancer
from gridarbor.market.memory import Memory, carry
from gridarbor.market.paper import PaperBalancer
from gridarbor.market.problem import Objective
from gridarbor.market.timeline import Timeline


@dataclass(eq=False)
class _Work:
    """An aggregator's side of one plan."""

    plan: Plan
    balancer: Balancer
    ledger: Ledger
    revision: int
    reported: int = 0
    """The latest round that it has completed."""


class AggregatorNode:
    """Passes each request on to its children, and answers once they have or are overdue."""

    def __init__(
        self,
        id: str,
        parent: str,
        source: Callable[[Timeline], Branch] | None,
        *,
        height: int,
        patience: Patience,
        objective: Callable[[Timeline], Objective] | None = None,
        most_kw: float = guard.MOST_KW,
        fast: bool = False,
        memory: Memory | None = None,
    ) -> None:
        """Without a `source` the branch comes from the validator.

        `height` counts the levels of aggregators below this one. `most_kw` is the most that a home
        may plausibly draw or feed.
        """
        self.id, self.ids, self.parent = id, (id,), parent
        self.dropped: Counter[str] = Counter()
        self.memory = memory
        """The prices of the latest committed plan."""
        self.prices: Array | None = None
        """(3, steps): the parts of that plan's price on all power below."""
        self.work: _Work | None = None
        self._source, self._objective, self._fast = source, objective, fast
        self._height, self._patience, self._most_kw = height, patience, most_kw
        self._request: Call | Commit | None = None
        self._rollcall: Rollcall | None = None
        self._answer: list[Post] = []
        self._unconfirmed: set[str] = set()
        self._loads: Memory | None = None

    @property
    def wake_at(self) -> float | None:
        return None if self._rollcall is None else self._rollcall.wake_at

    def receive(self, post: Post, now: float) -> list[Post]:
        try:
            message = post.message
            if isinstance(message, Call | Commit):
                require(post.senders == (self.parent,), "unexpected")
                return self._take_request(message, now)
            return self._take_answer(post.senders, message, now)
        except Refused as reason:
            self.dropped[str(reason)] += 1
            return []

    def tick(self, now: float) -> list[Post]:
        if (rollcall := self._rollcall) is None:
            return []
        for late in rollcall.overdue(now):
            if late == VALIDATOR or self.work is None:  # without limits it cannot take part
                self._rollcall = None
                return []
            if isinstance(self._request, Commit):
                self._unconfirmed.add(late)
            else:
                self.work.ledger.excuse(late, self._loads)
        return rollcall.repeats(now) + self._finish()

    def _take_request(self, request: Call | Commit, now: float) -> list[Post]:
        last = self._request
        if not is_new(request.plan, last.plan if last else None) and last is not None:
            if request.round == last.round:
                return self._answer
            require(request.round > last.round and not isinstance(last, Commit), "stale")
        work = self.work if self.work and self.work.plan == request.plan else None
        if isinstance(request, Commit):
            return self._commit(request, work, now)
        if self._source is not None and work is None:
            work = self._begin(request, self._source(request.plan.timeline))
        if work is not None and (self._source is not None or work.revision == request.revision):
            return self._spread(request, work, now)
        ask = Post(self.ids, (VALIDATOR,), AskLimits(request.plan, request.round, request.revision))
        return [self._open(request, now).ask(ask, self._patience.deadline_s)]

    def _take_answer(self, senders: tuple[str, ...], answer: Message, now: float) -> list[Post]:
        request, rollcall, work = self._request, self._rollcall, self.work
        if request is None or rollcall is None:
            raise Refused("stale")
        require(answer.round == request.round and answer.plan == request.plan, "stale")
        require(senders and rollcall.waiting.issuperset(senders), "stale")
        if isinstance(answer, Limits) and senders == (VALIDATOR,) and isinstance(request, Call):
            require(answer.revision == request.revision, "stale")
            return self._spread(request, self._revise(request, answer.branch), now)
        if work is None or VALIDATOR in rollcall.waiting:
            raise Refused("unexpected")
        if isinstance(answer, Reply) and isinstance(request, Call):
            work.ledger.enter_reply(senders, answer)
        elif isinstance(answer, Report) and isinstance(request, Call) and len(senders) == 1:
            work.ledger.enter_report(senders[0], answer)
        elif isinstance(answer, Receipt) and isinstance(request, Commit):
            self._unconfirmed.update(answer.missing)
        else:
            raise Refused("unexpected")
        rollcall.waiting.difference_update(senders)
        return self._finish()

    def _begin(self, call: Call, branch: Branch) -> _Work:
        timeline = call.plan.timeline
        method = PaperBalancer if call.order.method == "paper" else JointBalancer
        objective = self._objective(timeline) if self._objective else None
        balancer = method(branch, objective, fast=self._fast)
        if self.memory is not None and not call.order.alone:
            known = self.memory.series.get(self.id)
            if known is not None and known.shape[:-1] == balancer.prices.shape[:-1]:
                balancer.resume(carry(known, self.memory.timeline, timeline))
        return _Work(call.plan, balancer, Ledger(branch, timeline, self._most_kw), call.revision)

    def _revise(self, call: Call, branch: Branch) -> _Work:
        require(branch.id == self.id and branch.is_sound(call.plan.timeline.steps), "misshapen")
        if self.work is None or self.work.plan != call.plan:
            return self._begin(call, branch)
        require(branch.limits == self.work.balancer.branch.limits, "misshapen")
        self.work.balancer.revise(branch)
        self.work.revision = call.revision
        return self.work

    def _spread(self, call: Call, work: _Work, now: float) -> list[Post]:
        guard.require_call(call, work.balancer.ports)
        self.work = work
        offer, steers = work.balancer.spread(call.order, call.steer)
        return self._pass_on(
            call,
            work,
            Signal(call.plan, call.round, *offer, call.order.certify),
            [Call(call.plan, call.round, call.order, steer, call.revision) for steer in steers],
            now,
        )

    def _commit(self, commit: Commit, work: _Work | None, now: float) -> list[Post]:
        if work is None or work.reported != commit.of_round:  # it was restarted, or left behind
            self._open(commit, now)
            return self._reply(Receipt(commit.plan, commit.round, self.ids))
        balancer, head = work.balancer, (commit.plan, commit.round, commit.of_round, commit.safe)
        require_array(commit.prices, (3, balancer.ports, balancer.steps))
        parts, self.prices = balancer.price_parts(commit.prices)
        self.memory = Memory(commit.plan.timeline, {self.id: balancer.prices})
        self._loads, self._unconfirmed = work.ledger.loads(), set()
        award = Award(*head, np.swapaxes(parts[:, : balancer.homes], 0, 1))
        commits: list[Message] = [Commit(*head, parts[:, c]) for c in balancer.columns]
        return self._pass_on(commit, work, award, commits, now)

    def _pass_on(
        self,
        request: Call | Commit,
        work: _Work,
        to_homes: Message,
        to_children: list[Message],
        now: float,
    ) -> list[Post]:
        rollcall, branch, absent = (
            self._open(request, now),
            work.balancer.branch,
            work.ledger.absent,
        )
        homes = Post(self.ids, branch.prosumers, to_homes)
        if absent:
            homes = only(homes, set(branch.prosumers) - absent)
        posts = [rollcall.ask(homes, self._patience.deadline_s)] if homes.recipients else []
        within_s = self._patience.deadline_s * (self._height + 1)
        for child, message in zip(branch.children, to_children, strict=True):
            if child not in absent:
                posts.append(rollcall.ask(Post(self.ids, (child,), message), within_s))
        return posts + self._finish()

    def _open(self, request: Call | Commit, now: float) -> Rollcall:
        self._request, self._answer = request, []
        self._rollcall = Rollcall(now, self._patience.retry_s)
        return self._rollcall

    def _finish(self) -> list[Post]:
        """Answer the parent, if nobody is left to wait for."""
        request, work = self._request, self.work
        if request is None or work is None or self._rollcall is None or self._rollcall.waiting:
            return []
        if isinstance(request, Commit):
            missing = tuple(sorted(self._unconfirmed))
            return self._reply(Receipt(request.plan, request.round, missing))
        sums, work.reported = work.balancer.gather(*work.ledger.answers()), request.round
        return self._reply(Report(request.plan, request.round, sums, work.ledger.missing))

    def _reply(self, message: Message) -> list[Post]:
        self._rollcall, self._answer = None, [Post(self.ids, (self.parent,), message)]
        return self._answer
