"""Three homes share a feeder that cannot carry their evening peak. Two of them have a battery."""

import numpy as np

import gridarbor

hour = np.arange(24)
load_kw = 0.5 + 3.5 * np.exp(-((hour - 19) ** 2) / 4)
solar_kw = 4 * np.exp(-((hour - 12) ** 2) / 8)
battery = {"capacity_kwh": 10, "power_kw": 5, "initial_kwh": 2}

scenario = gridarbor.build_scenario(
    {
        "format": 1,
        "name": "Three homes",
        "time": {
            "start": "2025-06-02 00:00",
            "end": "2025-06-03 00:00",
            "step_minutes": 60,
            "timezone": "Europe/Zurich",
        },
        "tariff": {"buy": 0.30, "sell": 0.08},
        "aggregator": [{"id": "feeder", "min_kw": -3, "max_kw": 6}],
        "prosumer": [
            {"id": "north", "parent": "feeder", "power_kw": load_kw - solar_kw, "battery": battery},
            {"id": "south", "parent": "feeder", "power_kw": load_kw - solar_kw, "battery": battery},
            {"id": "west", "parent": "feeder", "power_kw": load_kw},
        ],
    }
)

result = gridarbor.solve(scenario)
print(result)
print(result.schedule.between_time("17:00", "21:00").round(2))
result.save("out/quickstart")
