"""From a scenario to the state machines that every transport drives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

from gridarbor.agents.aggregator import AggregatorNode
from gridarbor.agents.homes import Homes
from gridarbor.agents.node import Node, Patience
from gridarbor.agents.prosumer import Prosumer
from gridarbor.agents.root import CONDUCTOR, Root, Rules
from gridarbor.agents.validator import Validator
from gridarbor.market.branch import Branch
from gridarbor.market.memory import Memory
from gridarbor.market.problem import Objective
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline
from gridarbor.scenarios.scenario import Scenario, buses_of, declared_tree

if TYPE_CHECKING:
    from gridarbor.grid.model import AcGrid


@dataclass(frozen=True, eq=False)
class Layout:
    """A scenario's tree, declared or derived from its grid."""

    branches: tuple[Branch, ...]
    """Parents first, over the scenario's whole timeline."""
    grid: "AcGrid | None"

    @classmethod
    def of(cls, scenario: Scenario) -> "Layout":
        """Lay out a scenario."""
        if scenario.grid is None:
            return cls(declared_tree(scenario), None)
        from gridarbor.grid.model import AcGrid

        grid = AcGrid(scenario.grid, buses_of(scenario), scenario.timeline)
        return cls(grid.branches, grid)

    @cached_property
    def heights(self) -> dict[str, int]:
        """How many levels of aggregators lie below each."""
        heights: dict[str, int] = {}
        for branch in reversed(self.branches):
            heights[branch.id] = max((heights[child] + 1 for child in branch.children), default=0)
        return heights


@dataclass(frozen=True, eq=False)
class Nodes:
    """All nodes of a tree, with the homes of each aggregator as one."""

    root: Root
    aggregators: tuple[AggregatorNode, ...]
    """The root's comes first."""
    homes: tuple[Homes, ...]
    validator: Validator | None

    @property
    def all(self) -> list[Node]:
        """What a transport delivers to."""
        validators = [] if self.validator is None else [self.validator]
        return [self.root, *self.aggregators[1:], *self.homes, *validators]


def build_nodes(
    scenario: Scenario,
    layout: Layout,
    *,
    rules: Rules,
    patience: Patience,
    prosumers: Callable[[Sequence[str], Timeline], Sequence[Prosumer] | None] | None = None,
    memory: Memory | None = None,
    progress: Callable[[Progress], None] | None = None,
    quick: bool = False,
) -> Nodes:
    """Nodes that can plan any window of the scenario's timeline.

    `prosumers` gives some homes' data for a window; without it only the whole timeline will do.
    """
    by_id = {prosumer.id: prosumer for prosumer in scenario.prosumers}
    source = prosumers or (lambda ids, _: [by_id[home] for home in ids])

    def first(window: Timeline) -> int:
        return (window.start_s - scenario.timeline.start_s) // window.step_s

    def limits(branch: Branch, window: Timeline) -> Branch:
        return branch.window(first(window), window.steps)

    def objective(window: Timeline) -> Objective:
        target_kw = scenario.objective.target_kw[first(window) :][: window.steps]
        return Objective(scenario.objective.weight, target_kw)

    aggregators = tuple(
        AggregatorNode(
            branch.id,
            branch.parent or CONDUCTOR,
            partial(limits, branch) if layout.grid is None else None,
            height=layout.heights[branch.id],
            patience=patience,
            objective=objective if branch.parent is None else None,
            fast=True,
            memory=memory,
        )
        for branch in layout.branches
    )
    root = Root(
        aggregators[0],
        scenario.objective.weight,
        validated=layout.grid is not None,
        patience=patience,
        rules=rules,
        warm=memory.root if memory else None,
        progress=progress,
    )
    homes = tuple(
        Homes(b.prosumers, b.id, partial(source, b.prosumers), fast=True, memory=memory)
        for b in layout.branches
        if b.prosumers
    )
    grid = layout.grid
    validator = None if grid is None else Validator(grid.moved, patience=patience, quick=quick)
    return Nodes(root, aggregators, homes, validator)
