"""Check a user's network, and make the copy of it on which flows run."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np
import pandapower
import pandas as pd

from gridarbor.grid.network import Grid, Network, bare
from gridarbor.market.errors import InputError, Problem

POWER_TABLES = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")
"""Background whose power has a `scaling`."""

_PHASES = tuple(
    f"{power}_{phase}_{unit}" for power, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"
)
_NEEDED = {
    "bus": ("vn_kv",),
    "ext_grid": ("bus", "vm_pu", "va_degree"),
    "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus", "sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
    "gen": ("bus", "p_mw", "vm_pu", "scaling"),
    **dict.fromkeys(("load", "sgen", "storage"), ("bus", "p_mw", "q_mvar", "scaling")),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("bus", *_PHASES, "scaling")),
}
_UNSUPPORTED = ("tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


def working_copy(grid: Grid) -> tuple[Network, list[str]]:
    """A copy that pandapower can solve, and a warning for all that it does not take as written."""
    if problems := [Problem(grid.file, *found) for found in _faults(grid.network)]:
        raise InputError(*problems)
    net = copy.deepcopy(bare(grid.network))
    return net, [*_close_short_lines(net), *_oddities(grid.network)]


def in_service(net: Network, table: str) -> pd.DataFrame:
    """The rows of a table that are in service."""
    rows: pd.DataFrame | None = net.get(table)
    if rows is None:
        return pd.DataFrame({"bus": []})
    return rows[rows["in_service"].astype(bool)]


def is_unbalanced(net: Network) -> bool:
    """Whether some load or generator in service differs between the phases."""
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if len(rows := in_service(net, table)):
            power = rows[list(_PHASES)].mul(rows["scaling"], axis=0).to_numpy(float)
            if np.ptp(power.reshape(-1, 2, 3), axis=2).any():
                return True
    return False


def listed(names: Iterable[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def _faults(net: Network) -> Iterator[tuple[str, str]]:
    for table, columns in _NEEDED.items():
        rows = net.get(table)
        if not isinstance(rows, pd.DataFrame):
            yield table, "is not a table"
        elif rows.empty:
            continue
        elif absent := [name for name in (*columns, "in_service") if name not in rows]:
            yield table, f"has no column {listed(absent)}"
        elif not pd.api.types.is_integer_dtype(rows.index) or not rows.index.is_unique:
            yield table, "its index must be whole numbers, each used once"
        else:
            yield from _bad_values(net, table, columns)
    for table in _UNSUPPORTED:
        if len(rows := in_service(net, table)):
            yield (
                f"{table} {listed(rows.index)}",
                "converters and series compensators are not supported",
            )


def _bad_values(net: Network, table: str, columns: Iterable[str]) -> Iterator[tuple[str, str]]:
    for column in columns:
        if column.endswith("bus"):
            bad = ~net[table][column].isin(net.bus.index)
            cause = "names a bus that the network does not have"
        else:
            values = pd.to_numeric(in_service(net, table)[column], errors="coerce").astype(float)
            bad, cause = ~(values.abs() < np.inf), "is not a number"
            if not bad.any() and column.startswith(("vn_", "sn_", "vk_", "vm_")):
                bad, cause = values <= 0, "must be above 0"
            if not bad.any() and column == "length_km":
                bad, cause = values < 0, "is negative"
        if bad.any():
            yield f"{table} {listed(bad.index[bad])}", f"{column} {cause}"


def _close_short_lines(net: Network) -> Iterator[str]:
    """A line without impedance has no admittance to compute with."""
    lines = net.line
    short = (lines.length_km == 0) | ((lines.r_ohm_per_km == 0) & (lines.x_ohm_per_km == 0))
    switches = net.switch[(net.switch.et == "l") & net.switch.element.isin(lines.index[short])]
    opened = set(switches.element[~switches.closed.astype(bool)])
    for index, line in lines[short & lines.in_service.astype(bool)].iterrows():
        if index not in opened:
            pandapower.create_switch(net, line.from_bus, line.to_bus, et="b")
            fault = "length 0" if line.length_km == 0 else "no impedance"
            name = f" ({line['name']!r})" if isinstance(line.get("name"), str) else ""
            yield (
                f"line {index}{name} has {fault}: it is treated as a closed switch between buses "
                f"{line.from_bus} and {line.to_bus}, and its loading is not checked"
            )
    net.switch = net.switch.drop(switches.index)
    net.line = lines = lines[~short].copy()
    # pandapower starts from a DC flow, which divides by the reactance.
    lines["x_ohm_per_km"] = lines.x_ohm_per_km.where(
        lines.x_ohm_per_km != 0, 1e-6 * lines.r_ohm_per_km
    )


def _oddities(net: Network) -> Iterator[str]:
    if controllers := len(in_service(net, "controller")):
        yield (
            f"the network's {controllers} controller(s) are not run: "
            "taps and setpoints stay as they are in its tables"
        )
    for table in ("trafo", "trafo3w"):
        rows = in_service(net, table)
        if {"tap_pos", "tap_neutral", "tap_changer_type"} <= set(rows):
            moved = (rows.tap_pos.astype(float) - rows.tap_neutral.astype(float)).abs() > 0
            if len(idle := rows.index[moved & rows.tap_changer_type.isna()]):
                yield (
                    f"{table} {listed(idle)}: the tap position has no effect, "
                    "because tap_changer_type is not set"
                )
