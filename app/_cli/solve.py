"""Coordinate a scenario in one process, with no broker.

Writes schedule.csv, summary.json, report.html and more to the folder, and
exits with 3 if a limit is unmet or the method did not converge.

example:
  gridarbor solve scenario.toml --out out/today --warm-start out/yesterday
"""

import argparse

from gridarbor._cli import _planning


def configure(parser: argparse.ArgumentParser) -> None:
    central = "one optimisation on HiGHS, as a reference for small problems"
    _planning.add_arguments(parser, _planning.METHODS | {"central": central})
    parser.add_argument(
        "--time-limit",
        metavar="SECONDS",
        type=float,
        help="how long the central method may take (default: 300)",
    )


def execute(args: argparse.Namespace) -> int:
    return _planning.execute(args, "solve", time_limit_s=args.time_limit)
