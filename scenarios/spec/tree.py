"""A declared tree: its ``[[aggregator]]`` tables, and the rules that make them a tree."""

import math
from collections.abc import Mapping, Sequence

from gridarbor.market.problem import Aggregator, VoltageLimit
from gridarbor.scenarios.sizes import MAX_LEVELS, MAX_VOLTAGE_LIMITS
from gridarbor.scenarios.spec.ids import check_unique, read_id
from gridarbor.scenarios.spec.table import Table, shown
from gridarbor.scenarios.spec.values import Values

Named = Sequence[tuple[str, Table]]
"""Elements with their ids."""


def read_tree(aggregators: Named, prosumers: Named, values: Values) -> tuple[Aggregator, ...]:
    """The aggregators, checked together with the prosumers' places among them."""
    for _, table in aggregators:
        table.expect(("id", "parent", "min_kw", "max_kw", "voltage"), required=["id"])
    tree = _Tree(aggregators, prosumers)
    return tuple(_aggregator(name, table, tree, values) for name, table in aggregators)


class _Tree:
    """Who is below whom. Building it reports unknown parents, roots, cycles and depth."""

    def __init__(self, aggregators: Named, prosumers: Named) -> None:
        # Of two with one id, the first stands.
        self._tables = {name: table for name, table in reversed(aggregators) if name}
        self._homes = {name for name, _ in prosumers}
        self.parents = {name: self._parent(table) for name, table in reversed(aggregators)}
        self.home_parents = {name: self._parent(table) for name, table in reversed(prosumers)}
        self._lineages: dict[str, frozenset[str] | None] = {}
        for name, _ in aggregators:
            self._trace(name)
        self._check_roots(aggregators)

    def lies_outside(self, prosumer: str, aggregator: str) -> bool:
        """Whether a prosumer is known not to be below an aggregator."""
        lineage = self._lineages.get(self.home_parents[prosumer] or "")
        sound = self._lineages.get(aggregator) is not None
        return sound and lineage is not None and aggregator not in lineage

    def _parent(self, table: Table) -> str | None:
        parent = table.text("parent")
        if parent is None or parent in self._tables or not self._tables:
            return parent
        if parent and parent in self._homes:
            table.fault("parent", f"{shown(parent)} is a prosumer; a parent must be an aggregator")
        else:
            hint = table.findings.hint(parent, self._tables)
            table.fault("parent", f"unknown aggregator {shown(parent)}{hint}")
        return parent

    def _trace(self, name: str) -> None:
        """Note the aggregators from one up to a root; None where the way there is broken."""
        walked: dict[str, None] = {}
        node: str | None = name
        while node in self._tables and node not in self._lineages and node not in walked:
            walked[node] = None
            node = self.parents[node]
        if node in walked:
            cycle = [*list(walked)[list(walked).index(node) :], node]
            names = cycle if len(cycle) <= 8 else [*cycle[:4], "...", *cycle[-2:]]
            self._tables[node].fault("parent", f"forms a cycle: {' -> '.join(names)}")
        lineage = frozenset[str]() if node is None else self._lineages.get(node)
        for lower in reversed(walked):
            if lineage is not None and len(lineage) == MAX_LEVELS:
                self._tables[lower].fault(
                    "parent", f"makes the tree deeper than {MAX_LEVELS} levels"
                )
                lineage = None
            self._lineages[lower] = lineage = None if lineage is None else lineage | {lower}

    def _check_roots(self, aggregators: Named) -> None:
        roots = [table for _, table in aggregators if "parent" not in table]
        for table in roots[1:]:
            cause = f"is missing, so this is a second root beside {roots[0].owner}"
            table.fault("parent", f"{cause}; only one aggregator may have no parent")
        if aggregators and not roots:
            cause = "every aggregator has a parent; leave it out for exactly one, the root"
            aggregators[0][1].fault("parent", cause)


def _aggregator(name: str, table: Table, tree: _Tree, values: Values) -> Aggregator:
    low, high = values.bounds(table, "min_kw", "max_kw", "power")
    limits = [(read_id(limit), limit) for limit in table.elements("voltage", MAX_VOLTAGE_LIMITS)]
    check_unique(limits)
    return Aggregator(
        name,
        tree.parents[name],
        values.constant(-math.inf) if low is None else low,
        values.constant(math.inf) if high is None else high,
        tuple(_voltage(limit_id, limit, name, tree, values) for limit_id, limit in limits),
    )


def _voltage(name: str, table: Table, aggregator: str, tree: _Tree, values: Values) -> VoltageLimit:
    table.expect(("id", "no_load_pu", "min_pu", "max_pu", "pu_per_kw"), ("id", "pu_per_kw"))
    no_load = values.series(table, "no_load_pu", "voltage")
    low, high = values.bounds(table, "min_pu", "max_pu", "voltage")
    if "min_pu" not in table and "max_pu" not in table:
        table.fault("", "bounds nothing; give min_pu, max_pu or both")
    for key, pu in (("no_load_pu", no_load), ("min_pu", low), ("max_pu", high)):
        if pu is not None and (odd := (pu < 0) | (pu > 2)).any():
            table.fault(key, f"must be in per unit, near 1, not {pu[odd][0]:g}{values.when(odd)}")
    weights = _sensitivities(table.table("pu_per_kw"), aggregator, tree)
    if table.values.get("pu_per_kw") == {}:
        table.fault("pu_per_kw", "names no prosumer")
    elif weights and min(weights.values()) >= 0 < max(weights.values()):
        table.warn("pu_per_kw", "is positive, but consuming power usually lowers the voltage")
    return VoltageLimit(
        name,
        values.constant(1) if no_load is None else no_load,
        values.constant(-math.inf) if low is None else low,
        values.constant(math.inf) if high is None else high,
        weights,
    )


def _sensitivities(table: Table, aggregator: str, tree: _Tree) -> dict[str, float]:
    weights = {}
    for home, value in table.values.items():
        if isinstance(value, Mapping):
            table.fault(str(home), 'must be a number; put an id that has a dot in "quotes"')
        elif home not in tree.home_parents:
            hint = table.findings.hint(str(home), tree.home_parents)
            table.fault("", f"unknown prosumer {shown(home)}{hint}")
        elif tree.lies_outside(home, aggregator):
            parent = shown(tree.home_parents[home])
            cause = f"prosumer {shown(home)} is below {parent}, not below this aggregator"
            table.fault("", f"{cause}; move the limit to an aggregator above them all")
        elif (weight := table.number(home)) is not None:
            weights[home] = weight
    return weights
