"""Coordination in one process."""

import time
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from gridarbor._harvest import HomePlans, harvest
from gridarbor._nodes import Layout, Nodes, build_nodes
from gridarbor._outcome import Outcome
from gridarbor._warm import load_memory
from gridarbor.agents.devices.battery import Battery
from gridarbor.agents.local import Local
from gridarbor.agents.messages import Plan
from gridarbor.agents.node import Patience
from gridarbor.agents.prosumer import Prosumer
from gridarbor.agents.root import Record, Rules
from gridarbor.market.conductor import TOLERANCE
from gridarbor.market.errors import RunError
from gridarbor.market.exchange import Method
from gridarbor.market.memory import Memory
from gridarbor.market.problem import Aggregator, Objective
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline
from gridarbor.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from gridarbor.grid.model import AcGrid


def coordinate(
    scenario: Scenario,
    *,
    method: Method = "auto",
    max_rounds: int | None = None,
    tolerance: float = TOLERANCE,
    memory: bytes = b"",
    progress: Callable[[Progress], None] | None = None,
) -> Outcome:
    """Drive the same state machines as a run on a broker does."""
    rules, warm = Rules(method, max_rounds, tolerance), load_memory(memory)
    compile_kernels()
    if scenario.grid is not None:
        import gridarbor.grid.model  # noqa: F401  # an import is no part of the time to solve

    began = time.perf_counter()
    layout = Layout.of(scenario)
    nodes = build_nodes(
        scenario, layout, rules=rules, patience=Patience(), memory=warm, progress=progress
    )
    record = plan_locally(nodes, Plan(1, scenario.timeline))
    return outcome_of(scenario, layout, nodes, record, method, time.perf_counter() - began)


def outcome_of(
    scenario: Scenario, layout: Layout, nodes: Nodes, record: Record, method: Method, seconds: float
) -> Outcome:
    """What nodes in this process hold at the end of a plan."""
    validator = nodes.validator
    memories = [nodes.root.memory, *(node.memory for node in nodes.aggregators[1:])]
    memories += [homes.memory for homes in nodes.homes]
    return harvest(
        scenario,
        method,
        record,
        (HomePlans.of(homes.committed) for homes in nodes.homes if homes.committed),
        branches=validator.branches if validator else layout.branches,
        aggregator_prices={a.id: a.prices for a in nodes.aggregators if a.prices is not None},
        memory=Memory.merged(part for part in memories if part is not None),
        solve_seconds=seconds,
        grid=cast("AcGrid | None", validator.model) if validator else None,
        assessment=validator.assessment if validator else None,
    )


def plan_locally(nodes: Nodes, plan: Plan) -> Record:
    """Run one plan to its end."""
    # The matrices are small, and BLAS threads that spin for work would starve the kernel's.
    with _libraries().limit(limits=1, user_api="blas"):
        Local(nodes.all).deliver(nodes.root.begin(plan, 0.0))
    record = nodes.root.record
    if record is None or not record.committed or not record.done:
        if failure := next((node.failure for node in nodes.all if node.failure), None):
            raise failure
        refusals = [f"{n.ids[0]} ({', '.join(n.dropped)})" for n in nodes.all if n.dropped]
        raise RunError(f"coordination broke down; messages were refused by {', '.join(refusals)}")
    return record


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def compile_kernels() -> None:
    """Plan for one home, so that numba compiles or loads every kernel."""
    timeline, ones = Timeline(0, 3600, 2), np.ones(2)
    home = Prosumer("home", ones, np.array([1.0, 2.0]), ones, (Battery(1, 1, 0),), parent="root")
    root = Aggregator("root", None, -2 * ones, 2 * ones)
    scenario = Scenario(timeline, (home,), Objective(0.0, ones), (root,))
    nodes = build_nodes(scenario, Layout.of(scenario), rules=Rules(), patience=Patience())
    plan_locally(nodes, Plan(1, timeline))
