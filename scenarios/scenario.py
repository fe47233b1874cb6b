"""A loaded scenario."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gridarbor.agents.prosumer import Prosumer
from gridarbor.market.problem import Aggregator, Objective
from gridarbor.market.timeline import Timeline

if TYPE_CHECKING:
    from gridarbor.grid.network import Grid

FORMAT = 1
"""The version of the scenario file."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """One coordination problem. It has either `aggregators` or a `grid`."""

    timeline: Timeline
    prosumers: tuple[Prosumer, ...]
    objective: Objective
    aggregators: tuple[Aggregator, ...] = ()
    grid: "Grid | None" = None
    name: str = ""
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        limits = "a grid" if self.grid else f"aggregators={len(self.aggregators)}"
        sizes = f"prosumers={len(self.prosumers)}, {limits}, steps={self.timeline.steps}"
        return f"<Scenario {self.name!r}: {sizes}>"
