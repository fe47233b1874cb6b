"""Scenarios that ship with the package."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import as_file, files
from pathlib import Path


@contextmanager
def demo_scenario() -> Iterator[Path]:
    """The demo's scenario file, with its network, profiles and notice beside it."""
    with as_file(files(__name__) / "solar_noon") as folder:
        yield folder / "scenario.toml"
