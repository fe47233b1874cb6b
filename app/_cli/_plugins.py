"""A user's own code, which is imported only when the command line names it."""

import argparse
import importlib
from types import ModuleType

from gridarbor.market.errors import InputError, Problem


def add_import(parser: argparse.ArgumentParser) -> None:
    """Offer ``--import``."""
    parser.add_argument(
        "--import",
        dest="modules",
        action="append",
        default=[],
        metavar="MODULE",
        help="import a module that defines your own kinds of device",
    )


def import_modules(args: argparse.Namespace) -> None:
    """Act on ``--import``."""
    for name in args.modules:
        import_module(name, "--import")


def import_module(name: str, flag: str) -> ModuleType:
    """Import what a flag names."""
    try:
        return importlib.import_module(name)
    except Exception as error:
        cause = f"cannot import {name!r} ({type(error).__name__}: {error})"
        hint = "; install it, or set PYTHONPATH" * isinstance(error, ModuleNotFoundError)
        raise InputError(Problem("", flag, cause + hint)) from None
