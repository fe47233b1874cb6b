"""Tables as CSV: UTF-8, commas, a decimal point, an empty cell where there is no value."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from gridarbor.market.errors import InputError, Problem

DECIMALS = 9
"""Rounding errors add up along a battery's replay; at this size they stay under 1e-5 kWh a year."""

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")


def series_chunks(frame: pd.DataFrame) -> Iterator[bytes]:
    """A table with one row per step and any number of columns."""
    yield _text_row(["time", *frame.columns])
    for time, row in zip(frame.index, frame.to_numpy(dtype=float), strict=True):
        # A JSON array of numbers is a CSV row, and msgspec prints it many times faster than pandas.
        cells = msgspec.json.encode([time.isoformat(), *(row.round(DECIMALS) + 0.0).tolist()])
        yield cells[2:-1].replace(b'"', b"", 1).replace(b"null", b"") + b"\n"


def record_chunks(frame: pd.DataFrame) -> Iterator[bytes]:
    """A table with one row per thing, which its first column names."""
    cells = frame.reset_index()
    for name, column in cells.items():
        if column.dtype.kind == "f":
            cells[name] = column.round(DECIMALS) + 0.0
        elif column.dtype.kind == "O":
            cells[name] = column.map(_as_text)
    yield cells.to_csv(index=False, lineterminator="\n").encode()


def read_series(path: Path, index: pd.DatetimeIndex) -> pd.DataFrame:
    """What `series_chunks` wrote for these steps."""
    rows = _rows(path)
    _, header = next(rows)
    if header[0] != "time":
        raise _changed(path, 1, "the header does not start with time and a comma")
    values = np.empty((len(index), len(header) - 1))
    step = -1
    for step, (line, row) in enumerate(rows):
        try:
            if step >= len(index) or not _same_time(row[0], index[step]):
                raise ValueError(f"{row[0]!r} is not the time that summary.json has for this row")
            values[step] = [float(cell or "nan") for cell in row[1:]]
        except ValueError as error:
            raise _changed(path, line, str(error)) from None
    if step + 1 < len(index):
        raise _changed(path, step + 2, f"it ends after {step + 1} of {len(index)} steps")
    return pd.DataFrame(values, index=index, columns=[_from_text(name) for name in header[1:]])


def read_records(path: Path, text: Sequence[str]) -> pd.DataFrame:
    """What `record_chunks` wrote. The columns in `text` hold text, and the first is the index."""
    rows = _rows(path)
    _, header = next(rows)
    if header[: len(text)] != list(text):
        raise _changed(path, 1, f"the header does not start with {','.join(text)}")
    records = []
    for line, row in rows:
        try:
            numbers = [float(cell or "nan") for cell in row[len(text) :]]
        except ValueError as error:
            raise _changed(path, line, str(error)) from None
        records.append([*map(_from_text, row[: len(text)]), *numbers])
    return pd.DataFrame(records, columns=header).set_index(text[0])


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number. There is at least a header, and all are as long as it."""
    width = 0
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            for row in filter(any, reader):
                width = width or len(row)
                if len(row) != width:
                    cause = f"{len(row)} comma-separated cells, not {width}"
                    raise _changed(path, reader.line_num, cause)
                yield reader.line_num, row
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be read: {error.strerror}")) from None
    except (UnicodeError, csv.Error):
        raise _changed(path, 0, "it is not comma-separated UTF-8 text") from None
    if not width:
        raise _changed(path, 0, "it is empty")


def _same_time(text: str, time: pd.Timestamp) -> bool:
    found = datetime.fromisoformat(text)
    return found.tzinfo is not None and found.timestamp() == time.timestamp()


def _changed(path: Path, line: int, cause: str) -> InputError:
    place = f"line {line}" if line else ""
    return InputError(
        Problem(str(path), place, f"{cause}; the file has changed since it was saved")
    )


def _text_row(cells: Sequence[str]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerow(map(_as_text, cells))
    return buffer.getvalue().removesuffix("\r\n").encode() + b"\n"


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA) else cell


def _from_text(cell: str) -> str:
    return cell.removeprefix("'")
