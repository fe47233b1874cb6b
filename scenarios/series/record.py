"""What there is to tell the user about a table that was read."""

from collections import defaultdict

from gridarbor.scenarios.series.source import Source
from gridarbor.scenarios.series.table import Table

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
        return "\n  ".join([self._header.file, *self._notes, *self._lines(self._column_notes)])

    def warnings(self) -> list[str]:
        """Each names the file."""
        texts = self._lines(self._column_doubts)
        if (more := len(texts) - _MOST_WARNINGS) > 0:
            texts[_MOST_WARNINGS:] = [f"{more:,} more warnings about its columns"]
        return [f"{self._header.file}: {text}" for text in (*self._doubts, *texts)]

    def _lines(self, columns_by_text: dict[str, dict[int, None]]) -> list[str]:
        return [
            f"{self._header.labels(list(columns))}: {text}"
            for text, columns in columns_by_text.items()
        ]
