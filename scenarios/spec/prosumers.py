"""The ``[[prosumer]]`` tables and their tariffs."""

from dataclasses import dataclass

from gridarbor.agents.devices import KINDS
from gridarbor.agents.devices.home import device_warnings
from gridarbor.agents.prosumer import Prosumer
from gridarbor.market.arrays import Array
from gridarbor.market.errors import InputError
from gridarbor.scenarios.spec.devices import read_devices
from gridarbor.scenarios.spec.table import Table
from gridarbor.scenarios.spec.tree import Named
from gridarbor.scenarios.spec.values import Values

_KEYS = ("id", "parent", "bus", "power_kw", "reactive_kvar", "min_kw", "max_kw", "tariff")


@dataclass(frozen=True, eq=False)
class _Tariff:
    buy: Array
    sell: Array


def read_prosumers(top: Table, prosumers: Named, values: Values) -> tuple[Prosumer, ...]:
    """Every prosumer. Where a value is at fault, zero stands in for it."""
    shared = top.table("tariff")
    needed = any("buy" not in table.table("tariff") for _, table in prosumers)
    nothing = _Tariff(values.constant(0), values.constant(0))
    tariff = _tariff(shared, nothing, values, required=["buy"] if needed else [])
    # With neither a grid nor a tree, that one fault is not repeated for each prosumer.
    link = [key for key, home in (("bus", "grid"), ("parent", "aggregator")) if home in top]
    read = tuple(_prosumer(name, table, link, tariff, values) for name, table in prosumers)
    _warn_if_not_convex(shared, read, values)
    return read


def _prosumer(
    name: str, table: Table, link: list[str], shared: _Tariff, values: Values
) -> Prosumer:
    if link == ["bus"] and "parent" in table:
        table.fault("parent", "cannot be used with [grid], which sets the tree; give `bus` instead")
    elif link == ["parent"] and "bus" in table:
        table.fault("bus", "needs a [grid]; in a tree of aggregators give `parent` instead")
    linked = "bus" in table or "parent" in table or len(link) != 1
    table.expect((*_KEYS, *KINDS, "devices"), ("id", "power_kw", *([] if linked else link)))
    power_kw = values.series(table, "power_kw", "power")
    min_kw, max_kw = values.bounds(table, "min_kw", "max_kw", "power")
    tariff = _tariff(table.table("tariff"), shared, values, []) if "tariff" in table else shared
    prosumer = Prosumer(
        name,
        values.constant(0) if power_kw is None else power_kw,
        tariff.buy,
        tariff.sell,
        read_devices(table, values),
        parent=table.text("parent"),
        bus=table.integer("bus"),
        reactive_kvar=values.series(table, "reactive_kvar", "reactive"),
        min_kw=min_kw,
        max_kw=max_kw,
    )
    # Only a sound device has a model, and a scenario with faults shows no warnings anyway.
    if not table.findings.problems:
        try:
            table.findings.warnings += device_warnings(prosumer, values.timeline)
        except InputError as error:
            table.fault("", str(error))
    return prosumer


def _tariff(table: Table, default: _Tariff, values: Values, required: list[str]) -> _Tariff:
    table.expect(("buy", "sell"), required)
    buy, sell = (values.series(table, key, "price") for key in ("buy", "sell"))
    return _Tariff(default.buy if buy is None else buy, default.sell if sell is None else sell)


def _warn_if_not_convex(table: Table, prosumers: tuple[Prosumer, ...], values: Values) -> None:
    """A bill on net flow is concave where selling earns more than buying costs."""
    affected = [home for home in prosumers if home.devices and (home.sell > home.buy).any()]
    if affected:
        first = affected[0]
        others = f" and {len(affected) - 1:,} more" if len(affected) > 1 else ""
        table.warn(
            "",
            f"for prosumer {first.id!r}{others}, the sell price is above the buy price"
            f"{values.when(first.sell > first.buy)}. The schedule is realisable and billed on net "
            "flow, but its optimality is not certified",
        )
