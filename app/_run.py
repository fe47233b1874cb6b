"""Coordination over MQTT, with the nodes in worker processes."""

import os
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from gridarbor._harvest import harvest
from gridarbor._nodes import Layout
from gridarbor._outcome import Outcome
from gridarbor._run_host import Host
from gridarbor._run_layout import Seat, seating
from gridarbor._run_orders import (
    Begin,
    Collect,
    Ended,
    HomeData,
    Join,
    Load,
    Ready,
    Role,
    Round,
    Share,
)
from gridarbor._run_pool import Pool
from gridarbor._run_validator import in_background
from gridarbor._warm import load_memory
from gridarbor.agents.messages import Plan
from gridarbor.agents.node import Patience
from gridarbor.agents.root import Record, Rules
from gridarbor.agents.validator import Validator
from gridarbor.broker.endpoint import Endpoint
from gridarbor.broker.local import local_broker
from gridarbor.market.conductor import TOLERANCE
from gridarbor.market.errors import RunError
from gridarbor.market.exchange import Method
from gridarbor.market.memory import Memory
from gridarbor.market.progress import Progress
from gridarbor.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from gridarbor.grid.model import AcGrid

_START_S = 300.0  # enough to compile the kernels on a slow machine
_HARMLESS = ("stale", "offline")  # repeats, and what a repeat makes up for


def run_on_broker(
    scenario: Scenario,
    *,
    broker: str | None = None,
    processes: int | None = None,
    grouped: bool | None = None,
    method: Method = "auto",
    max_rounds: int | None = None,
    tolerance: float = TOLERANCE,
    memory: bytes = b"",
    progress: Callable[[Progress], None] | None = None,
) -> Outcome:
    """Start the nodes, make one plan, and stop them."""
    rules, warm = Rules(method, max_rounds, tolerance), load_memory(memory)
    if scenario.grid is not None:
        import gridarbor.grid.model  # noqa: F401  # an import is no part of the time to solve

    began = time.perf_counter()
    layout = Layout.of(scenario)
    seconds = time.perf_counter() - began
    with open_cluster(
        scenario,
        layout,
        broker=broker,
        processes=processes,
        grouped=grouped,
        rules=rules,
        memory=warm,
    ) as cluster:
        outcome = cluster.plan(scenario, progress)
    return replace(outcome, solve_seconds=outcome.solve_seconds + seconds)


class Cluster:
    """Running nodes. Each plan starts warm from the one before, as they remember it."""

    def __init__(
        self,
        scenario: Scenario,
        layout: Layout,
        shares: list[list[Seat]],
        pool: Pool,
        host: Host,
        validator: Validator | None,
        method: Method,
        patience: Patience,
    ) -> None:
        self._start_s, self._layout, self._shares = scenario.timeline.start_s, layout, shares
        self._pool, self._validator, self._method = pool, validator, method
        # Longer than the root itself may wait for the validator and the tree between two rounds.
        self._silence_s = patience.deadline_s * (14 + 2 * max(layout.heights.values()))
        self._host, self._serial = host, 0

    def plan(self, window: Scenario, progress: Callable[[Progress], None] | None = None) -> Outcome:
        """Plan some steps of the first scenario, with `window`'s prosumers and target."""
        began, timeline, validator = time.perf_counter(), window.timeline, self._validator
        first = (timeline.start_s - self._start_s) // timeline.step_s
        declared = () if validator else self._layout.branches
        branches = {branch.id: branch.window(first, timeline.steps) for branch in declared}
        homes = {prosumer.id: HomeData.of(prosumer, timeline) for prosumer in window.prosumers}
        loads = {
            worker: Load(
                [homes[home] for seat in seats for home in seat.homes],
                [branches[seat.aggregator] for seat in seats if branches and not seat.homes],
                window.objective if worker == 0 else None,
            )
            for worker, seats in enumerate(self._shares)
        }
        self._pool.ask(loads, Ready, self._silence_s)
        self._serial += 1
        plan = Plan(self._serial, timeline)
        record = self._follow(plan, progress)
        seconds = time.perf_counter() - began

        shares = self._pool.ask(dict.fromkeys(loads, Collect(plan)), Share, self._silence_s)
        dropped = _dropped([self._host.newly_dropped(), *(share.dropped for share in shares)])
        if not record.committed:
            hint = "does the broker let these clients use the topics under gridarbor/?"
            cause = dropped[0] if dropped else hint
            raise RunError(f"no plan was committed, since the validator was not heard: {cause}")
        outcome = harvest(
            window,
            self._method,
            record,
            [plans for share in shares for plans in share.plans],
            branches=validator.branches if validator else tuple(branches.values()),
            aggregator_prices={k: v for s in shares for k, v in s.aggregator_prices.items()},
            memory=Memory.merged(memory for share in shares for memory in share.memories),
            solve_seconds=seconds,
            grid=cast("AcGrid | None", validator and validator.model),
            assessment=validator.assessment if validator else None,
        )
        return replace(outcome, warnings=outcome.warnings + dropped)

    def _follow(self, plan: Plan, progress: Callable[[Progress], None] | None) -> Record:
        self._pool.send(0, Begin(plan))
        while True:
            _, answer = self._pool.hear(0, self._silence_s)
            if isinstance(answer, Ended):
                return answer.record
            if isinstance(answer, Round) and progress is not None:
                progress(answer.progress)


@contextmanager
def open_cluster(
    scenario: Scenario,
    layout: Layout,
    *,
    rules: Rules,
    broker: str | None = None,
    processes: int | None = None,
    grouped: bool | None = None,
    patience: Patience | None = None,
    memory: Memory | None = None,
    quick: bool = False,
) -> Iterator[Cluster]:
    """The nodes of `build_nodes`, connected. No process outlives the block."""
    endpoint = None if broker is None else Endpoint.from_url(broker)
    processes = processes or min(max(os.cpu_count() or 1, 2), 8)
    shares = seating(layout.branches, processes, grouped=grouped, own_broker=endpoint is None)
    # Few processes do the work of all homes, and one that dies is noticed without any deadline.
    homes = len(scenario.prosumers)
    patience = patience or Patience(retry_s=2 + homes / 500, deadline_s=30 + homes / 10)
    site, pool, validator = f"run-{secrets.token_hex(8)}", Pool(shares), None
    with ExitStack() as stack:
        endpoint = endpoint or stack.enter_context(local_broker())
        host = Host(endpoint, site)
        stack.callback(pool.stop)
        pool.start()
        if layout.grid is not None:
            validator = Validator(layout.grid.moved, patience=patience, quick=quick)
            host.add(validator)
            stack.enter_context(in_background(host, pool.report))
            pool.hear(-1, _START_S)
        roles = _roles(scenario, layout, shares, memory)
        joins = [Join(endpoint, site, own, rules, patience, validator is not None) for own in roles]
        pool.ask(dict(enumerate(joins)), Ready, _START_S + len(shares))
        yield Cluster(scenario, layout, shares, pool, host, validator, rules.method, patience)


def _roles(
    scenario: Scenario, layout: Layout, shares: list[list[Seat]], memory: Memory | None
) -> list[list[Role]]:
    parents = {branch.id: branch.parent for branch in layout.branches}

    def role(seat: Seat) -> Role:
        own = memory and memory.of(seat.ids)
        if seat.homes:
            return Role(seat, own)
        parent = parents[seat.aggregator]
        weight = scenario.objective.weight if parent is None else None
        if memory is not None and parent is None:
            own = replace(memory.of(seat.ids), root=memory.root)
        return Role(seat, own, parent, layout.heights[seat.aggregator], weight)

    return [[role(seat) for seat in seats] for seats in shares]


def _dropped(counters: list[Mapping[str, int]]) -> tuple[str, ...]:
    total = sum(map(Counter, counters), Counter[str]())
    counts = [f"{count} {why}" for why, count in sorted(total.items()) if why not in _HARMLESS]
    return (f"nodes dropped messages: {', '.join(counts)}",) if counts else ()
