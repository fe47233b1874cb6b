"""Ids, which become MQTT topic levels, file names, certificate names and CSV headers."""

import unicodedata
from collections.abc import Iterable

from gridarbor.scenarios.sizes import MAX_ID_BYTES
from gridarbor.scenarios.spec.table import Table

_ALLOWED = ("L", "M", "Nd")
"""Unicode's letters, their marks, and digits."""
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul"} | {
    f"{port}{digit}" for port in ("com", "lpt") for digit in range(1, 10)
}


def id_fault(name: str) -> str | None:
    """Why a text cannot be an id, if it cannot."""
    if not name:
        return "must not be empty"
    for character in "" if name.isascii() and name.isalnum() else name:
        if character not in "-_." and not unicodedata.category(character).startswith(_ALLOWED):
            return (
                f"must not contain {character!r}: an id names an MQTT topic and a file, "
                "so use letters, digits, '-', '_' and '.'"
            )
    if not name[0].isalnum():
        return f"must start with a letter or digit, not {name[0]!r}"
    if name.endswith("."):
        return "must not end with '.', which Windows drops from a file name"
    if len(name.encode()) > MAX_ID_BYTES:
        return f"has {len(name.encode()):,} bytes; the most is {MAX_ID_BYTES}"
    if name.lower() == "time":
        return "is taken by the first column of the result files"
    if name.lower().partition(".")[0] in _WINDOWS_DEVICES:
        return "cannot name a file on Windows"
    return None


def read_id(table: Table) -> str:
    """A table's id, even an unsafe one, so that references to it still resolve. Empty if none."""
    name = table.text("id")
    if name is not None and (cause := id_fault(name)):
        table.fault("id", cause)
    return name or ""


def check_unique(named: Iterable[tuple[str, Table]]) -> None:
    """Refuse ids that are equal, or that a file system would take to be."""
    seen: dict[str, tuple[str, Table]] = {}
    for name, table in named:
        key = unicodedata.normalize("NFKC", name).casefold()
        if name and key in seen:
            other, first = seen[key]
            line = table.findings.source.line(first.path)
            where = f"{first.place()} on line {line}" if line else f"an earlier {first.place()}"
            how = "duplicate id: also used by" if name == other else "differs only in case from"
            table.fault("id", f"{how} {where}")
        seen.setdefault(key, (name, table))
