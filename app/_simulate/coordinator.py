"""One plan after another on the same nodes, in this process or over MQTT."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from gridarbor._nodes import Layout, build_nodes
from gridarbor._outcome import Outcome
from gridarbor._solve import outcome_of, plan_locally
from gridarbor._warm import load_memory
from gridarbor.agents.messages import Plan
from gridarbor.agents.node import Patience
from gridarbor.agents.prosumer import Prosumer, reactive_kvar
from gridarbor.agents.root import Rules
from gridarbor.market.arrays import Array
from gridarbor.market.memory import Memory, carry
from gridarbor.market.timeline import Timeline
from gridarbor.scenarios.scenario import Scenario

Coordinate: TypeAlias = Callable[[Scenario], Outcome]
"""Plans a window of the scenario, starting warm from the plan before."""


class Mqtt(NamedTuple):
    """The options of a run on a broker."""

    broker: str | None
    processes: int | None


class Warm(NamedTuple):
    """All that nodes take from one plan into the next, so that new ones can go on the same."""

    memory: bytes
    timeline: Timeline
    meters: Array
    """(2, homes, steps): the plan's kW and kvar, around which the next linearises the grid."""

    @classmethod
    def of(cls, window: Scenario, outcome: Outcome) -> "Warm":
        """What this plan leaves behind."""
        meters = np.array([outcome.net_kw, reactive_kvar(window.prosumers)])
        return cls(outcome.memory, window.timeline, meters)


def locally(scenario: Scenario, layout: Layout, rules: Rules, warm: Warm | None) -> Coordinate:
    """Nodes in this process."""
    homes: dict[str, Prosumer] = {}
    serials = count(1)
    nodes = build_nodes(
        scenario,
        layout,
        rules=rules,
        patience=Patience(),
        prosumers=lambda ids, _: [homes[home] for home in ids],
        memory=_memory(warm),
        quick=True,
    )

    def coordinate(window: Scenario) -> Outcome:
        homes.update((home.id, home) for home in window.prosumers)
        record = plan_locally(nodes, Plan(next(serials), window.timeline))
        return outcome_of(window, layout, nodes, record, rules.method, 0.0)

    return coordinate


@contextmanager
def connected(
    scenario: Scenario, layout: Layout, rules: Rules, warm: Warm | None, mqtt: Mqtt | None
) -> Iterator[Coordinate]:
    """Nodes on a broker or, with no `mqtt`, in this process."""
    if mqtt is None:
        yield locally(scenario, layout, rules, warm)
        return
    from gridarbor._run import open_cluster

    with open_cluster(
        scenario,
        layout,
        rules=rules,
        broker=mqtt.broker,
        processes=mqtt.processes,
        memory=_memory(warm),
        quick=True,
    ) as cluster:
        yield cluster.plan


def primed(layout: Layout, warm: Warm | None, window: Timeline) -> Layout:
    """The layout for new nodes: linearised as a validator would that had seen the last plan."""
    if layout.grid is None or warm is None:
        return layout
    grid = layout.grid.moved(window)
    grid.assess(*carry(warm.meters, warm.timeline, window))
    return replace(layout, grid=grid)


def _memory(warm: Warm | None) -> Memory | None:
    return None if warm is None else load_memory(warm.memory)
