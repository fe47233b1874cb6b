"""An aggregator as a service."""

import math
from dataclasses import replace

from gridarbor._pilot import bulletins
from gridarbor._pilot.bulletins import Bulletin, Headroom
from gridarbor._pilot.bundle import AggregatorData, Card
from gridarbor._pilot.logs import tell
from gridarbor._pilot.repeat import source_steps
from gridarbor._pilot.role import Role
from gridarbor._pilot.state import State, Store
from gridarbor._warm import dump_memory
from gridarbor.agents.aggregator import AggregatorNode
from gridarbor.agents.root import CONDUCTOR
from gridarbor.market.branch import Branch
from gridarbor.market.memory import Memory
from gridarbor.market.problem import Objective
from gridarbor.market.timeline import Timeline

_COMPILE_FROM_LIMITS = 30
"""With fewer, a round takes milliseconds anyway, and numba would only cost its 80 MiB."""


class AggregatorRole(Role[AggregatorNode]):
    """Saves its prices and reports its limits at each commit."""

    def __init__(self, card: Card, data: AggregatorData, store: Store) -> None:
        self._data, self.in_thread = data, is_large(data)
        super().__init__(card, store)

    def _build(self) -> AggregatorNode:
        node = build_aggregator(self.card, self._data, self.memory)
        self._prices = node.prices
        return node

    def _after(self, machine: AggregatorNode) -> None:
        if machine.prices is not self._prices and machine.work is not None:
            self._prices, plan = machine.prices, machine.work.plan
            self.store.save(State(plan, remembered(machine.memory, machine.loads)))
            head = bulletins.FORMAT, plan.serial, plan.timeline.start_s
            self.bulletin = Bulletin(*head, limits=headroom(machine))
            tell("committed", "a plan is committed", serial=plan.serial)


def remembered(*parts: Memory | None) -> bytes:
    """An aggregator's prices and its children's loads as one, since their keys differ."""
    return dump_memory(Memory.merged(part for part in parts if part is not None))


def is_large(data: AggregatorData) -> bool:
    """Whether its kernel is worth compiling."""
    return data.limits >= _COMPILE_FROM_LIMITS


def build_aggregator(card: Card, data: AggregatorData, memory: Memory | None) -> AggregatorNode:
    """A machine for any window of time."""
    branch, objective = data.branch, data.objective

    def limits(window: Timeline) -> Branch:
        assert branch is not None
        steps = source_steps(data.timeline, window)
        offset, lower, upper = (
            s.take(steps, 1) for s in (branch.offset, branch.lower, branch.upper)
        )
        return replace(branch, offset=offset, lower=lower, upper=upper)

    def target(window: Timeline) -> Objective:
        assert objective is not None
        return Objective(objective.weight, objective.target_kw[source_steps(data.timeline, window)])

    return AggregatorNode(
        card.id,
        card.parent or CONDUCTOR,
        limits if branch else None,
        height=data.height,
        patience=card.site.patience(data.levels),
        objective=target if objective else None,
        most_kw=data.most_kw,
        fast=is_large(data),
        memory=memory,
        loads=memory,
    )


def headroom(node: AggregatorNode) -> tuple[Headroom, ...]:
    """On each of its limits, in the round that it last completed."""
    if node.work is None:
        return ()
    branch = node.work.balancer.branch
    values = branch.offset + node.work.balancer.sums[: len(branch.limits)]
    unmet = {limit.id for limit in branch.unmet(values)}

    def finite(value: float) -> float | None:
        return round(float(value), 7) + 0 if math.isfinite(value) else None

    return tuple(
        Headroom(
            limit.id,
            limit.unit,
            finite(room[0]),
            finite(room.min()),
            int(room.argmin()),
            limit.id not in unmet,
        )
        for limit, room in zip(branch.limits, -branch.excess(values), strict=True)
    )
