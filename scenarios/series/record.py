"""What there is to tell the user about a table that was read."""

from collections import defaultdict

from gridarbor.scenarios.series.source import Source
from gridarbor.scenarios.series.table import Table

_MOST_NOTES = 40
_MOST_WARNINGS = 10


class Record:
    """Columns with the same note or doubt share a line, as a file may have thousands."""

    def __init__(self, table: Table) -> None:
        self._header = table.header
        self._notes = dict.fromkeys(table.notes)
        self._doubts = dict.fromkeys(table.warnings)
        self._column_notes: dict[str, dict[int, None]] = defaultdict(dict)
        self._column_doubts: dict[str, dict[int, None]] = defaultdict(dict)

    def add_source(self, source: Source) -> None:
        """Note how a selection of rows was placed in time."""
        self._notes |= dict.fromkeys(source.notes())
        self._doubts |= dict.fromkeys(source.doubts())

    def note(self, column: int, text: str) -> None:
        """Note how a column was read."""
        self._column_notes[text][column] = None

    def warn(self, column: int, text: str) -> None:
        """Note what is doubtful about a column."""
        self._column_doubts[text][column] = None

    def description(self) -> str:
        """The file's name, and a line for each decision."""
        notes = _first(list(self._notes), _MOST_NOTES)
        notes += _first(self._lines(self._column_notes), _MOST_NOTES)
        return "\n  ".join([self._header.file, *notes])

    def warnings(self) -> list[str]:
        """Each names the file."""
        texts = _first(list(self._doubts), _MOST_WARNINGS)
        texts += _first(self._lines(self._column_doubts), _MOST_WARNINGS)
        return [f"{self._header.file}: {text}" for text in texts]

    def _lines(self, columns_by_text: dict[str, dict[int, None]]) -> list[str]:
        return [
            f"{self._header.labels(list(columns))}: {text}"
            for text, columns in columns_by_text.items()
        ]


def _first(texts: list[str], most: int) -> list[str]:
    return (
        texts if len(texts) <= most else [*texts[:most], f"{len(texts) - most:,} more like these"]
    )
