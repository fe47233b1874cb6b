"""A device of your own: a cold store that cools ahead of the evening's high prices."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

import gridarbor


@dataclass(frozen=True)
class ColdStore(gridarbor.Device):
    kind: ClassVar[str] = "cold_store"

    power_kw: float
    cooling_k_per_kwh: float
    warming_k_per_h: gridarbor.Series
    initial_c: float
    min_c: float = -25.0
    max_c: float = -18.0
    id: str = "cold_store"

    def describe(self, model):
        power = model.variable(0, self.power_kw)
        change = (self.warming_k_per_h - power * self.cooling_k_per_kwh) * model.hours
        model.store(self.initial_c, change, self.min_c, self.max_c, unit="°C")
        return power

    def check(self):
        if self.cooling_k_per_kwh <= 0:
            yield "cooling_k_per_kwh", "must be above 0"

    def idle(self, timeline):
        holding_kw = np.full(timeline.steps, self.warming_k_per_h / self.cooling_k_per_kwh)
        return holding_kw.clip(0, self.power_kw)

    def resume(self, state):
        return replace(self, initial_c=state)


hour = np.arange(24)
scenario = gridarbor.build_scenario(
    {
        "format": 1,
        "time": {
            "start": "2024-06-03 00:00",
            "end": "2024-06-04 00:00",
            "step_minutes": 60,
            "timezone": "Europe/Zurich",
        },
        "tariff": {"buy": np.where((hour >= 17) & (hour < 21), 0.40, 0.20)},
        "aggregator": [{"id": "street", "max_kw": 9}],
        "prosumer": [
            {
                "id": "dairy",
                "parent": "street",
                "power_kw": 3,
                "cold_store": {
                    "power_kw": 10,
                    "cooling_k_per_kwh": 0.2,
                    "warming_k_per_h": 0.8,
                    "initial_c": -18,
                },
            }
        ],
    }
)

if __name__ == "__main__":
    result = gridarbor.solve(scenario)
    print(result)
    print(result.schedule.round(1))
