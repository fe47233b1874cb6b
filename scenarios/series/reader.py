"""The series of one scenario."""

from pathlib import Path
from typing import Literal

from gridarbor.market.arrays import Array
from gridarbor.market.timeline import Timeline

Quantity = Literal["power", "reactive", "price", "temperature", "voltage", "plain"]


class SeriesReader:
    """Reads every series of one scenario, opening each file once. Faults raise `InputError`."""

    def __init__(self, origin: str, folder: Path, timezone: str | None = None) -> None:
        """`origin` names the scenario in messages, and paths are relative to `folder`."""
        raise NotImplementedError

    def use_profiles(self, profiles: object) -> None:
        """Take the ``[profiles]`` table, or a DataFrame, as the home of bare column names."""
        raise NotImplementedError

    def columns(self) -> tuple[str, ...]:
        """The names of the profiles' columns, without those that hold the time."""
        raise NotImplementedError

    def timeline(self) -> Timeline:
        """The steps that the profiles cover."""
        raise NotImplementedError

    def read(self, value: object, quantity: Quantity, timeline: Timeline, place: str) -> Array:
        """One finite value per step from a number, column name, table, list or pandas Series."""
        raise NotImplementedError

    def warnings(self) -> tuple[str, ...]:
        """What was doubtful in everything read so far."""
        raise NotImplementedError

    def descriptions(self) -> tuple[str, ...]:
        """How each file was read: one text of several lines per file."""
        raise NotImplementedError
