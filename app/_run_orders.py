"""What the launcher and a worker say over their private pipe. None of it passes the broker."""

from dataclasses import replace
from typing import Any, Self

from msgspec import Struct

from gridarbor._harvest import HomePlans
from gridarbor._run_layout import Seat
from gridarbor.agents.devices.data import dump_device, restore_device
from gridarbor.agents.messages import Plan
from gridarbor.agents.node import Patience
from gridarbor.agents.prosumer import Prosumer
from gridarbor.agents.root import Record, Rules
from gridarbor.broker.endpoint import Endpoint
from gridarbor.market.arrays import Array
from gridarbor.market.branch import Branch
from gridarbor.market.errors import Problem
from gridarbor.market.memory import Memory
from gridarbor.market.problem import Objective
from gridarbor.market.progress import Progress
from gridarbor.market.timeline import Timeline


class Role(Struct):
    """What a seat's node is, for all plans."""

    seat: Seat
    memory: Memory | None
    """Its own part of an earlier plan's."""
    parent: str | None = None
    """With `height`, of an aggregator."""
    height: int = 0
    weight: float | None = None
    """The objective's; only the root has it."""


class HomeData(Struct):
    """A prosumer, with its devices as plain data."""

    prosumer: Prosumer
    devices: list[dict[str, Any]]

    @classmethod
    def of(cls, prosumer: Prosumer, timeline: Timeline) -> Self:
        devices = [dump_device(device, timeline) for device in prosumer.devices]
        return cls(replace(prosumer, devices=()), devices)

    def restored(self) -> Prosumer:
        return replace(self.prosumer, devices=tuple(map(restore_device, self.devices)))


class Join(Struct, tag=True):
    """Build these nodes and connect them. The answer is `Ready`."""

    endpoint: Endpoint
    site: str
    roles: list[Role]
    rules: Rules
    patience: Patience
    validated: bool


class Load(Struct, tag=True):
    """The data of the worker's own nodes for the next plan. The answer is `Ready`."""

    homes: list[HomeData]
    branches: list[Branch]
    """None on a grid, where they come from the validator."""
    objective: Objective | None


class Begin(Struct, tag=True):
    """To the root's worker. The answer is a `Round` for each round, then `Ended`."""

    plan: Plan


class Collect(Struct, tag=True):
    """The answer is `Share`."""

    plan: Plan


class Ready(Struct, tag=True):
    """The order is carried out."""


class Round(Struct, tag=True):
    """The root has heard from the whole tree once more."""

    progress: Progress


class Ended(Struct, tag=True):
    """The root is done with the plan."""

    record: Record


class Share(Struct, tag=True):
    """What a worker's nodes hold at the end of a plan."""

    plans: list[HomePlans]
    aggregator_prices: dict[str, Array]
    memories: list[Memory]
    dropped: dict[str, int]
    """Since the last `Share`."""


class Failed(Struct, tag=True):
    """The worker cannot go on. With `problems`, the input is to blame."""

    cause: str
    problems: tuple[Problem, ...] = ()


Order = Join | Load | Begin | Collect
Answer = Ready | Round | Ended | Share | Failed
