"""When the root stops trusting a warm start, and begins the plan again cold.

A wild figure in one plan can leave wild prices, or a wild idea of what is at stake. Each later plan
would then never converge, or stop at once, and hand the same on to the next.
"""

from collections.abc import Sequence

from gridarbor.market.exchange import Tally
from gridarbor.market.progress import Progress

_WILD = 100
"""Times the costs in play."""
_WARM_ROUNDS = 30
"""By then sound prices have brought the gap well below those costs."""


def is_misled(
    warm: tuple[float, float], tally: Tally, history: Sequence[Progress], hours: float
) -> bool:
    """Judge the conductor's memory by the latest round, which `tally` sums up."""
    in_play, (_, tracking_drop) = abs(tally.saving) + tally.tracking, warm
    if len(history) == 1:
        return max(tracking_drop, tally.surplus, abs(tally.regret), tally.overrun) > _WILD * in_play
    return len(history) >= _WARM_ROUNDS and (history[-1].gap or 0.0) > hours * in_play
