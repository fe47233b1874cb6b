"""Three days of a street that plans on yesterday's profile, without and with a safety margin."""

import numpy as np

import gridarbor

hour = np.arange(4 * 24) % 24
noise = np.random.default_rng(1)
battery = {"capacity_kwh": 10, "power_kw": 5, "initial_kwh": 2}


def home(name: str) -> dict[str, object]:
    load_kw = noise.uniform(0.3, 0.9, len(hour)) + 2.5 * np.exp(-((hour - 19) ** 2) / 4)
    return {"id": name, "parent": "feeder", "power_kw": load_kw, "battery": battery}


scenario = gridarbor.build_scenario(
    {
        "format": 1,
        "name": "Four homes with a night tariff",
        "time": {
            "start": "2025-01-05 00:00",
            "end": "2025-01-09 00:00",
            "step_minutes": 60,
            "timezone": "Europe/Zurich",
        },
        "tariff": {"buy": np.where((hour >= 2) & (hour < 4), 0.12, 0.30), "sell": 0.08},
        "aggregator": [{"id": "feeder", "max_kw": 12}],
        "prosumer": [home(name) for name in ("north", "east", "south", "west")],
    }
)

# The first day is only history, from which the second is forecast.
runs = {
    margin: gridarbor.simulate(
        scenario, forecast="yesterday", start="2025-01-06", margin_percent=margin
    )
    for margin in (0, 15)
}
for margin, simulation in runs.items():
    print(simulation, end="\n\n")
    simulation.save(f"out/margin-{margin}")
