"""Makes a solution realisable: of each exclusive pair, at most one side runs.

Where the convex optimum uses both sides, as a lossy battery does to waste energy at a negative
price, one side is blocked and the problem solved again. A pair that then rests, though its blocked
side would pay, is turned round. That ends in a local optimum, not always the global one.
"""

import math
from dataclasses import replace

import highspy
import numpy as np
from numpy.typing import NDArray

from gridarbor.agents.general_program import Program
from gridarbor.agents.general_simplex import (
    Goal,
    Infeasible,
    Simplex,
    Solution,
    load,
    new_highs,
    run,
)
from gridarbor.market.arrays import Array

_RUNNING = 1e-7
_MAX_TURNS = 8
_FREE = -1

Sides = NDArray[np.int64]
"""For each pair, the side that is blocked, or `_FREE`."""


class Modes:
    """Chooses the sides. It keeps to its last choices where it can, so that rounds settle."""

    def __init__(self, simplex: Simplex, deadline: float = math.inf) -> None:
        self._simplex, self._deadline = simplex, deadline
        self._pairs = simplex.program.pairs
        self._last = np.full(len(self._pairs), _FREE)
        self.witness: Array | None = None
        """A realisable point, whose sides serve where the natural ones are infeasible."""

    def relaxed(self, goal: Goal) -> Solution:
        """The convex optimum, which no realisable point beats."""
        self._simplex.block(np.empty(0, np.int32))
        return self._simplex.minimise(goal)

    def realise(self, goal: Goal, relaxed: Solution) -> Solution:
        """A realisable solution, starting from the convex optimum."""
        if not clashes(self._simplex.program, relaxed.values).any():
            self._last = np.full(len(self._pairs), _FREE)
            return relaxed
        try:
            solution, self._last = self._search(goal, relaxed, None)
        except Infeasible:
            if self.witness is None:
                self.witness = _any_realisable(self._simplex.program, self._deadline)
            solution, self._last = self._search(goal, relaxed, self.witness)
        return solution

    def _search(
        self, goal: Goal, relaxed: Solution, witness: Array | None
    ) -> tuple[Solution, Sides]:
        rough = replace(goal, rough=True)
        solution, blocked = self._dive(rough, relaxed, np.full(len(self._pairs), _FREE), witness)
        for _ in range(0 if witness is not None else _MAX_TURNS):
            fixed = np.flatnonzero(blocked != _FREE)
            resting = solution.values[self._pairs[fixed]].max(axis=1) <= _RUNNING
            tempted = solution.reduced_costs[self._pairs[fixed, blocked[fixed]]] < -1e-7
            if not len(turn := fixed[resting & tempted]):
                break
            turned = blocked.copy()
            turned[turn] ^= 1
            better, turned = self._dive(rough, self._solve(rough, turned), turned, None)
            if better.objective >= solution.objective - 1e-9 * (1 + abs(solution.objective)):
                break
            solution, blocked = better, turned
        return self._dive(goal, self._solve(goal, blocked), blocked, witness)

    def _dive(
        self, goal: Goal, solution: Solution, blocked: Sides, witness: Array | None
    ) -> tuple[Solution, Sides]:
        """Block sides until no pair clashes. Each turn blocks one more, so it ends."""
        while (clash := clashes(self._simplex.program, solution.values) & (blocked == _FREE)).any():
            if witness is None:
                lesser = solution.values[self._pairs].argmin(axis=1)
                side = np.where(self._last == _FREE, lesser, self._last)
            else:
                side = witness[self._pairs].argmin(axis=1)
            blocked = np.where(clash, side, blocked)
            solution = self._solve(goal, blocked)
        return solution, blocked

    def _solve(self, goal: Goal, blocked: Sides) -> Solution:
        fixed = np.flatnonzero(blocked != _FREE)
        self._simplex.block(self._pairs[fixed, blocked[fixed]])
        return self._simplex.minimise(goal)


def clashes(program: Program, values: Array) -> NDArray[np.bool_]:
    """For each pair, whether both sides run."""
    return np.asarray(values[program.pairs].min(axis=1) > _RUNNING)


def _any_realisable(program: Program, deadline: float) -> Array:
    """Leave it to branch and bound, with one binary for each pair."""
    highs = new_highs()
    load(highs, program)
    highs.setOptionValue("mip_max_nodes", 10_000)
    for first, second in program.pairs.tolist():
        switch = highs.getNumCol()
        highs.addVar(0.0, 1.0)
        highs.changeColIntegrality(switch, highspy.HighsVarType.kInteger)
        first_most, second_most = program.upper[[first, second]]
        highs.addRow(-math.inf, 0.0, 2, [first, switch], [1.0, -first_most])
        highs.addRow(-math.inf, second_most, 2, [second, switch], [1.0, second_most])
    if run(highs, deadline) != highspy.HighsModelStatus.kOptimal:
        raise Infeasible("the devices' models cannot be met with their exclusive pairs")
    return np.array(highs.getSolution().col_value[: len(program.cost)])
