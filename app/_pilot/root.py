"""The root as a service: one plan for each step, on a receding horizon."""

import asyncio
import logging
import time
from dataclasses import asdict
from functools import partial

import msgspec

from gridarbor._pilot import bulletins
from gridarbor._pilot.aggregator import build_aggregator, headroom, is_large, remembered
from gridarbor._pilot.bulletins import Bulletin, Ending
from gridarbor._pilot.bundle import AggregatorData, Card
from gridarbor._pilot.logs import tell
from gridarbor._pilot.role import Role, Task
from gridarbor._pilot.state import State, Store
from gridarbor.agents.messages import Plan
from gridarbor.agents.node import Post
from gridarbor.agents.root import Record, Root, Rules
from gridarbor.broker.driver import Driver
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline

_RULES = Rules(max_rounds=10**6)
"""Plans that have not converged may overload the grid, so a cap on rounds must not commit them.
A plan has until the next one is due, and is then given up."""


class RootRole(Role[Root]):
    """Begins each plan `lead_s` before its first step, and one at once when it starts."""

    def __init__(self, card: Card, data: AggregatorData, store: Store) -> None:
        self._data, self.in_thread = data, is_large(data)
        self._open: Record | None = None
        self._began = 0.0
        super().__init__(card, store)

    def tasks(self, driver: Driver) -> list[Task]:
        return [self._keep_planning(driver)]

    def due(self) -> Timeline:
        """The steps that should be planned by now."""
        return self.site.horizon(self.site.now_s() + self.site.lead_s * self.site.speed)

    def begin(self, window: Timeline, now: float) -> list[Post]:
        """Start a plan, and give up the one before if it is still under way."""
        if self._open is not None:
            self._close(self._open, self.gate.machine)
        # The clock keeps the number rising if the state is lost, and the state if the clock jumps.
        state = self.store.state
        serial = max(int(time.time() * 1000), state.plan.serial + 1 if state.plan else 0)
        plan, self._began = Plan(serial, window), time.monotonic()
        self.store.save(msgspec.structs.replace(state, plan=plan))
        tell("planning", "a plan is begun", serial=serial, start=window.time(0).isoformat())

        def start(root: Root) -> list[Post]:
            posts, self._open = root.begin(plan, now), root.record
            return posts

        return self.gate.call(start)

    async def _keep_planning(self, driver: Driver) -> None:
        site, planned = self.site, None
        while True:
            await driver.link.online.wait()
            if (window := self.due()) != planned:
                planned = window
                driver.submit(partial(self.begin, window))
            # The clock may jump, so it is read again soon.
            next_s = site.real_s(window.start_s + window.step_s) - site.lead_s
            await asyncio.sleep(min(max(next_s - time.time(), 0.001), 1.0))

    def _build(self) -> Root:
        data, memory = self._data, self.memory
        return Root(
            build_aggregator(self.card, data, memory),
            data.objective.weight if data.objective else 0.0,
            validated=data.branch is None,
            patience=self.site.patience(data.levels),
            rules=_RULES,
            warm=memory.root if memory else None,
            progress=_tell_round,
        )

    def _after(self, machine: Root) -> None:
        if self._open is not None and self._open.done:
            self._close(self._open, machine)

    def _close(self, record: Record, root: Root) -> None:
        plan, self._open = record.plan, None
        if record.committed:
            self.store.save(State(plan, remembered(root.memory, root.aggregator.loads)))
        unconfirmed = record.unconfirmed
        if record.committed and not record.done:  # no receipts came in time
            unconfirmed = root.ids
        ending = Ending(
            committed=record.committed,
            safe=record.committed and record.done and record.safe,
            converged=record.converged,
            limits_met=record.limits_met,
            rounds=record.rounds,
            seconds=round(time.monotonic() - self._began, 3),
            missing=record.missing,
            unconfirmed=unconfirmed,
        )
        limits = headroom(root.aggregator) if record.committed else ()
        head = bulletins.FORMAT, plan.serial, plan.timeline.start_s
        self.bulletin = Bulletin(*head, ending, limits)
        level = logging.INFO if ending.safe else logging.WARNING
        tell("plan", ending.verdict, level, serial=plan.serial, **msgspec.structs.asdict(ending))


def _tell_round(progress: Progress) -> None:
    tell("round", "a round is complete", logging.DEBUG, **asdict(progress))
