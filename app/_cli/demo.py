"""Relieve an overloaded village grid over MQTT, and prove it by AC power flow.

At noon, solar power overloads the transformer of a rural low-voltage grid.
Its homes and aggregators run as several processes on a local broker and
agree on how to use five batteries. pandapower then checks every step.
"""

import argparse
from pathlib import Path

from gridarbor._cli import _planning

_PROCESSES = 3
_OPENING = f"""\
At noon, solar power overloads the transformer of a rural low-voltage grid.
Its homes and aggregators now plan their batteries, in {_PROCESSES} processes over MQTT.
Grid and profiles: SimBench 1-LV-rural1--2-sw (simbench.de, ODbL 1.0).
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("gridarbor-demo"),
        help="the folder for the results (default: %(default)s)",
    )


def execute(args: argparse.Namespace) -> int:
    from gridarbor.scenarios.examples import demo_scenario

    print(_OPENING, flush=True)
    with demo_scenario() as path:
        return _planning.plan(path, args.out, "run", {"processes": _PROCESSES})
