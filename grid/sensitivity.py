"""How voltages and flows answer to active power, from the Jacobian of the power flow."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridarbor.grid.arrays import Complex, Index
from gridarbor.grid.circuit import Circuit
from gridarbor.market.arrays import Array


class Sensitivity:
    """Derivatives per kW consumed, with reactive power held, at the circuit's own voltages."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._terminals = circuit.terminals()
        voltage = sparse.diags_array(circuit.voltage)
        own = sparse.diags_array(circuit.voltage * np.conj(circuit.admittance @ circuit.voltage))
        mutual = voltage @ (circuit.admittance @ voltage).conj()
        # The unknowns are the angles and the relative changes of the magnitudes.
        by_angle, by_magnitude = 1j * (own - mutual), own + mutual
        jacobian = sparse.block_array(
            [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr"
        )
        free = np.concatenate([~circuit.slack, ~circuit.slack & ~circuit.regulated])
        # Rows and columns of what is held become those of the identity, to keep the numbering.
        keep = sparse.diags_array(free.astype(float))
        self._factors = splu((keep @ jacobian @ keep + sparse.diags_array(1.0 - free)).tocsc())

    def response(self, consumers: Index) -> Array:
        """(2 * nodes, consumers): the change of the unknowns for one kW at each of these nodes."""
        circuit = self._circuit
        power = np.zeros((2 * len(circuit.slack), len(consumers)), order="F")
        power[consumers, np.arange(len(consumers))] = ~circuit.slack[consumers] / -circuit.base_kva
        return np.asarray(self._factors.solve(power))

    def voltage_pu(self, response: Array, nodes: Index) -> Array:
        """(nodes, consumers)"""
        voltage = self._circuit.voltage
        return np.abs(voltage[nodes, None]) * response[len(voltage) + nodes]

    def flow_kw(self, response: Array, elements: Index) -> Array:
        """(elements, consumers) at the first terminal, from the edge's start towards its end."""
        voltage = self._circuit.voltage
        nodes, admittance = (part[elements] for part in self._terminals)
        near = np.union1d(admittance.indices, nodes)

        def change(at: Index) -> Complex:
            return voltage[at, None] * (response[len(voltage) + at] + 1j * response[at])

        power = change(nodes) * np.conj(admittance @ voltage)[:, None]
        power += voltage[nodes, None] * np.conj(admittance[:, near] @ change(near))
        return np.asarray(self._circuit.base_kva * power.real)
