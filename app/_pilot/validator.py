"""The validator as a service. It is the one node that needs pandapower."""

import logging

from gridarbor._pilot import bulletins
from gridarbor._pilot.bulletins import Bulletin
from gridarbor._pilot.bundle import Card, GridData
from gridarbor._pilot.logs import tell
from gridarbor._pilot.role import Role
from gridarbor._pilot.state import Store
from gridarbor.agents.messages import Plan
from gridarbor.agents.validator import Validator
from gridarbor.broker.link import QUEUE_BYTES
from gridarbor.grid.model import AcGrid
from gridarbor.grid.network import Grid
from gridarbor.market.assessment import Assessment

_MOST_FINDINGS = 50


class ValidatorRole(Role[Validator]):
    """Reports what the AC power flow holds against each final plan."""

    queue_bytes, in_thread = QUEUE_BYTES, True

    def __init__(self, card: Card, data: GridData, store: Store) -> None:
        site, self._data = card.site, data
        self._model = AcGrid(
            Grid.from_json(data.grid_json),
            data.buses,
            site.horizon(site.now_s()),
            margin_pu=data.margin_pu,
            margin_percent=data.margin_percent,
            rolling=True,
        )
        self._reported: Assessment | None = None
        super().__init__(card, store)

    def _build(self) -> Validator:
        patience = self.site.patience(self._data.levels)
        return Validator(self._model.moved, patience=patience, most_kw=self._data.most_kw)

    def _after(self, machine: Validator) -> None:
        found, plan = machine.assessment, self.gate.latest
        if found is not None and found is not self._reported and plan is not None:
            self._reported, findings = found, _findings(found, plan)
            head = bulletins.FORMAT, plan.serial, plan.timeline.start_s
            self.bulletin = Bulletin(*head, findings=findings)
            text = f"the AC power flow {'faults' if findings else 'confirms'} a plan"
            level = logging.WARNING if findings else logging.INFO
            tell("validated", text, level, serial=plan.serial, findings=findings)


def _findings(found: Assessment, plan: Plan) -> tuple[str, ...]:
    unmet = (
        f"{limit.id} is {limit.excess:.3g} {limit.unit} beyond its limit "
        f"at {plan.timeline.time(limit.step):%Y-%m-%d %H:%M}"
        for limit in found.unmet
    )
    findings = (*found.failures, *unmet)
    more = len(findings) - _MOST_FINDINGS
    return findings[:_MOST_FINDINGS] + (f"and {more:,} more",) * (more > 0)
