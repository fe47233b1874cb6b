"""A device's finished model, and how it answers a setpoint."""

from dataclasses import dataclass

import numpy as np

from gridarbor.agents.devices.expression import Expression
from gridarbor.agents.planner import DevicePlan
from gridarbor.market.arrays import Array


@dataclass(frozen=True, eq=False)
class Store:
    """A device's state: ``state = keep * previous state + change``, and its bounds as wished."""

    variable: int
    initial: float
    keep: Array
    change: Expression
    lower: Array
    upper: Array
    unit: str
    capacity: float | None


@dataclass(frozen=True, eq=False)
class Description:
    """One device over one timeline, as plain numbers."""

    lower: Array
    """(variables, steps)"""
    upper: Array
    rows: tuple[tuple[Expression, Array, Array], ...]
    """Each with its lower and upper bound."""
    pairs: tuple[tuple[int, int], ...]
    """Variables that exclude each other."""
    store: Store | None
    power_kw: Expression
    cost_per_hour: Expression
    curtailed_kw: Expression
    warnings: tuple[str, ...]

    def plan(self, id: str, kind: str, values: Array, hours: float) -> DevicePlan:
        """What the device does where its variables have these (variables, steps) values."""
        store = self.store
        return DevicePlan(
            id,
            kind,
            self.power_kw.at(values),
            state=values[store.variable].copy() if store else None,
            state_unit=store.unit if store else "",
            capacity=store.capacity if store else None,
            cost=hours * float(self.cost_per_hour.at(values).sum()),
            curtailed_kwh=hours * float(self.curtailed_kw.at(values).sum()),
        )

    def follow(self, wanted_kw: Array) -> Array:
        """The variables' values when a local controller follows setpoints, with no look ahead.

        It keeps to its ratings, and lets the state neither leave its bounds nor stray further.
        """
        values: Array = np.clip(0.0, self.lower, self.upper)
        store = self.store
        state = store.initial if store else 0.0
        for step, wanted in enumerate(wanted_kw):
            path = self._path(values[:, step], step)
            power = _along(self.power_kw, path, values, step)
            position = np.interp(wanted, power, np.arange(len(path)))
            if store:
                states = store.keep[step] * state + _along(store.change, path, values, step)
                reached = _at(position, states)
                bounds = min(store.lower[step], state), max(store.upper[step], state)
                allowed = np.clip(np.clip(reached, *bounds), states.min(), states.max())
                if abs(allowed - reached) > 1e-12:
                    order = np.argsort(states, kind="stable")
                    position = np.interp(allowed, states[order], order)
                path[:, store.variable] = states
                state = _at(position, states)
            values[:, step] = [_at(position, column) for column in path.T]
        return values

    def _path(self, rest: Array, step: int) -> Array:
        """The corners on the way from least to most power, moving one variable at a time."""
        down, up = [rest], [rest]
        for (variable, lag), weight in sorted(self.power_kw.terms.items(), key=lambda t: t[0]):
            if lag == 0 and weight[step]:
                ends = self.lower[variable, step], self.upper[variable, step]
                for way, end in zip((down, up), ends[:: int(np.sign(weight[step]))], strict=True):
                    if end != rest[variable]:
                        way.append(way[-1].copy())
                        way[-1][variable] = end
        return np.array(down[:0:-1] + up)


def _along(value: Expression, path: Array, past: Array, step: int) -> Array:
    total: Array = np.full(len(path), value.constant[step])
    for (variable, lag), weight in value.terms.items():
        total += weight[step] * (past[variable, max(step - lag, 0)] if lag else path[:, variable])
    return total


def _at(position: float, corners: Array) -> float:
    return float(np.interp(position, np.arange(len(corners)), corners))
