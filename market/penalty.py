"""The penalty, which users never set.

Two things must come right, and they want opposite penalties. A low one lets plans travel quickly
to the optimum; a high one makes them obey the limits. So it eases until the plans are optimal, and
then presses until the limits hold. Meanwhile a step in which an excess will not shrink, usually as
the homes there need a much higher price before they move at all, is stiffened on its own.
"""

import numpy as np

from gridarbor.market.arrays import Array

NATURAL = 4.0
"""At this penalty, a price as large as a home's tariff range moves it by a quarter of its size."""

_EASE, _EASE_FROM_ABOVE, _LOWEST = 0.9, 0.7, 1.5
_PRESS, _LEAP, _HIGHEST = 2.0, 4.0, 1e4
_STUBBORN = 0.7
"""An excess that keeps this share of itself over a round is not shrinking."""
_MOST_BOOST = 16.0
_SETTLING_ROUNDS = 4
"""An excess says little while prices are still finding their level."""


class Penalty:
    """One level for the whole tree, times a boost for each step."""

    def __init__(self, steps: int, natural: float) -> None:
        self.natural = self.level = natural
        self._boost = np.ones(steps)
        self._excess = np.full(steps, np.inf)
        self._rounds = 0

    @property
    def by_step(self) -> Array:
        """What goes into an order."""
        return self.level * self._boost

    @property
    def highest(self) -> bool:
        """Whether prices now rise so fast that no tariff could hold a home back."""
        return self.level * float(self._boost.max()) >= _HIGHEST * self.natural / 4

    def note(self, excess: Array) -> None:
        """Stiffen the steps whose excess, in slacks, stays put."""
        self._rounds += 1
        if self._rounds >= _SETTLING_ROUNDS:
            stubborn = (excess > 1) & (excess > _STUBBORN * self._excess)
            self._boost[stubborn] = np.minimum(2 * self._boost[stubborn], _MOST_BOOST)
        self._excess = excess

    def ease(self) -> None:
        """Let the plans move."""
        factor = _EASE_FROM_ABOVE if self.level > 2 * NATURAL else _EASE
        self.level = max(min(self.level * factor, self.natural), _LOWEST)

    def press(self, *, hard: bool) -> None:
        """Make the limits hold."""
        self.level = min(self.level * (_LEAP if hard else _PRESS), _HIGHEST * self.natural)

    def even_out(self, level: float) -> None:
        """Give every step this penalty."""
        self.level, self._boost[:], self._rounds = level, 1.0, 0
