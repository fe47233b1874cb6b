"""Coordination inside pandapower's run_timeseries, on a night with cheap power."""

import numpy as np
import pandapower as pp
from pandapower.timeseries import OutputWriter, run_timeseries

import gridarbor

net = pp.create_empty_network()
grid, station, *houses = pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
pp.create_ext_grid(net, grid)
pp.create_transformer_from_parameters(net, grid, station, 0.016, 20, 0.4, 1.2, 4, 0, 0)
pp.create_lines(net, [station, *houses[:-1]], houses, 0.1, "NAYY 4x50 SE")

hour = np.arange(24)
load_kw = 0.6 + 3 * np.exp(-((hour - 19) ** 2) / 4)
battery = {"capacity_kwh": 15, "power_kw": 10, "initial_kwh": 1}
scenario = gridarbor.build_scenario(
    {
        "format": 1,
        "time": {
            "start": "2025-01-06 00:00",
            "end": "2025-01-07 00:00",
            "step_minutes": 60,
            "timezone": "Europe/Zurich",
        },
        "tariff": {"buy": np.where((hour >= 2) & (hour < 4), 0.12, 0.30), "sell": 0.08},
        "prosumer": [
            {"id": f"house{bus}", "bus": bus, "power_kw": load_kw, "battery": battery}
            for bus in houses
        ],
    },
    network=net,
)

controller = gridarbor.Controller(net, scenario)
writer = OutputWriter(net, log_variables=[("res_trafo", "loading_percent")])
run_timeseries(net, range(8), verbose=False, numba=False)

loading_percent = writer.output["res_trafo.loading_percent"][0]
print(controller.plans.assign(loading_percent=loading_percent.round(1)))
print(controller.device_state.round(1))
