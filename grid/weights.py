"""The constant part of the linear model: every aggregator's rows and their weights.

The weights come from the background alone and never change, so they say nothing of any home.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridarbor.grid.arrays import Index
from gridarbor.grid.blocks import Blocks
from gridarbor.grid.circuit import Circuit
from gridarbor.grid.sensitivity import Sensitivity
from gridarbor.grid.zones import Zone
from gridarbor.market.arrays import Array

_NO_EFFECT_PU_PER_KW = 1e-13
_NO_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Rows:
    """One zone's rows: first those of its elements, then those of its buses."""

    elements: Index
    buses: Index
    weights: Array
    """(rows, inputs), as in `Branch`."""
    child_outside: Array
    direction: Array
    """(elements,): 1 where the row counts power from the edge's start towards its end, else -1."""
    drop_above: Array
    """(2, elements) pu per kW: how a terminal's voltage falls as the row's power rises."""
    drop_below: Array
    """(2, elements) pu per kW: the further fall from there to the prosumers, on average."""


class Weigher:
    """Computes the rows of zones, children before their parents."""

    def __init__(
        self, circuit: Circuit, blocks: Blocks, zones: Sequence[Zone], homes: Index
    ) -> None:
        self._circuit, self._blocks, self._zones, self._homes = circuit, blocks, zones, homes
        self._sensitivity = Sensitivity(circuit)
        self._is_single = np.bincount(blocks.of_edge, minlength=len(blocks.top)) == 1
        # For each finished zone: its number of homes, and their mean fall of voltage inside it.
        self._count = np.zeros(len(zones))
        self._drop = np.zeros(len(zones))

    def rows(self, at: int, buses: Index, elements: Index) -> Rows:
        """The rows of zone `at` for those of these buses and elements that its inputs can move."""
        zone, circuit = self._zones[at], self._circuit
        connections = np.array([self._zones[child].node for child in zone.children], np.intp)
        inputs = np.concatenate([self._homes[zone.prosumers], connections])
        # Power at the zone's own connection stands for everything outside it.
        consumers, column = np.unique(np.append(inputs, zone.node), return_inverse=True)
        response = self._sensitivity.response(consumers)

        def voltage(nodes: Index) -> Array:
            return self._sensitivity.voltage_pu(response, nodes)[:, column]

        at_connection = voltage(np.array([zone.node]))[0, -1]

        def with_outside(nodes: Index) -> Array:
            weights = voltage(nodes)
            weights[:, -1] *= 1 / at_connection if abs(at_connection) > _NO_EFFECT_PU_PER_KW else 0
            return weights

        bus_weights = with_outside(circuit.bus_node[buses])
        bus_moves = np.abs(bus_weights).max(axis=1) > _NO_EFFECT_PU_PER_KW
        child_outside = with_outside(connections)
        child_outside[:, len(zone.prosumers) : -1][np.diag_indices(len(connections))] = 0

        count = np.concatenate([np.ones(len(zone.prosumers)), self._count[zone.children]])
        shares, direction = self._shares(elements, inputs, response, column[:-1], count)
        moves = np.abs(shares).max(axis=1, initial=0) > _NO_SHARE
        elements, shares, direction = elements[moves], shares[moves], direction[moves]

        mutual = -voltage(inputs)[:, :-1]
        mutual += np.diag(
            np.concatenate([np.zeros(len(zone.prosumers)), self._drop[zone.children]])
        )
        self._count[at] = count.sum()
        self._drop[at] = count @ mutual @ count / max(count.sum(), 1) ** 2 + at_connection
        # Suppose that the homes behind an element all move alike.
        spread = np.abs(shares) * count
        spread /= spread.sum(axis=1, keepdims=True)
        per_row_kw = (shares * spread).sum(axis=1) / (shares**2 * spread).sum(axis=1)
        terminals = circuit.bus_node[circuit.elements.bus[:, elements]]
        above = np.array([-(voltage(nodes)[:, :-1] * spread).sum(axis=1) for nodes in terminals])
        below = (spread @ mutual * spread).sum(axis=1) - above
        return Rows(
            elements,
            buses[bus_moves],
            np.vstack([np.pad(shares, ((0, 0), (0, 1))), bus_weights[bus_moves]]),
            child_outside,
            direction,
            above * per_row_kw,
            below * per_row_kw,
        )

    def _shares(
        self, elements: Index, inputs: Index, response: Array, column: Index, count: Array
    ) -> tuple[Array, Array]:
        """The share of each input's power that each element carries, and in which direction."""
        edges = self._circuit.elements.edge[elements]
        block = self._blocks.of_edge[edges]
        shares = self._blocks.below(block, inputs).astype(float)
        direction = np.where(
            self._blocks.of_node[self._circuit.edges[edges, 1]] == block, 1.0, -1.0
        )
        if (shared := ~self._is_single[block]).any():
            shares[shared] *= self._sensitivity.flow_kw(response, elements[shared])[:, column]
            direction[shared] = np.where(shares[shared] @ count < 0, -1.0, 1.0)
            shares[shared] *= direction[shared, None]
        return shares, direction
