"""How far coordination has come."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """The state of coordination after one round."""

    round: int
    primal_residual_kw: float
    """Root mean square of the distance between the prosumers' plans and what the tree asked."""
    dual_residual: float
    """Root mean square of the price error for which those plans are optimal, per kWh."""
    excess: float
    """The worst excess over a limit, in units of that limit's slack: at most 1 means met."""
    gap: float | None
    """How much lower the objective can be at most, once a round has found a bound."""
    penalty: float
    """The factor on the prosumers' own stiffness."""
    revision: int = 0
    """How often the grid's linear model has been renewed."""
