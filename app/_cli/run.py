"""Coordinate a scenario over MQTT, with its nodes in several processes.

Gives the same schedule, files and exit status as `gridarbor solve`.

example:
  gridarbor run scenario.toml --out out/today --processes 4
"""

import argparse

from gridarbor._cli import _planning


def configure(parser: argparse.ArgumentParser) -> None:
    _planning.add_arguments(parser, _planning.METHODS)
    parser.add_argument(
        "--broker",
        metavar="mqtt://HOST:PORT",
        help="a running broker; mqtts:// for TLS "
        "(default: start Mosquitto, or else amqtt, on a loopback port)",
    )
    parser.add_argument(
        "--processes",
        metavar="N",
        type=int,
        help="spread the nodes over N processes, up to one each (default: one a core, 2 to 8)",
    )
    parser.add_argument(
        "--connections",
        choices=("auto", "each", "grouped"),
        default="auto",
        help="each: one for every prosumer; grouped: one for an aggregator's prosumers in a "
        "process; auto: each, up to 1,000 prosumers",
    )


def execute(args: argparse.Namespace) -> int:
    return _planning.execute(
        args, "run", broker=args.broker, processes=args.processes, connections=args.connections
    )
