"""Checks on what a node receives. A post that fails one is counted, and changes nothing."""

import numpy as np

from gridarbor.agents.messages import Call, Plan
from gridarbor.market.arrays import Array

MOST_STEPS = 10_000
MOST_KW = 1e8
"""No prosumer draws or feeds more."""
MOST = 1e40
"""No other number is larger, so that sums and squares stay finite."""


class Refused(Exception):
    """Raised inside a node, and counted at its edge. The text is the reason."""


def require(holds: object, reason: str) -> None:
    """Refuse the post unless this holds."""
    if not holds:
        raise Refused(reason)


def require_array(array: Array, shape: tuple[int, ...], most: float = MOST) -> None:
    """Refuse the post unless the array has this shape and no value larger than `most`."""
    require(array.shape == shape, "misshapen")
    # The sum of squares is a quick first look; NaN fails both.
    require(np.vdot(array, array) <= most**2 or np.abs(array).max() <= most, "implausible")


def require_call(call: Call, ports: int) -> None:
    """Refuse a call that does not fit a branch with this many ports."""
    steer, order, steps = call.steer, call.order, call.plan.timeline.steps
    require_array(steer.price, (ports, steps))
    require_array(steer.outside_pu, (steps,))
    if steer.push is not None:
        require_array(steer.push, (ports, steps))
    if steer.copies is not None:
        require_array(steer.copies, (ports, ports))
    require_array(order.penalty, (steps,))
    positive = order.penalty.min() >= 1 / MOST and 1 / MOST <= order.mean_slope <= MOST
    require(positive and 0 <= steer.outside_slope <= MOST and call.round > 0, "implausible")


def is_new(plan: Plan, current: Plan | None) -> bool:
    """Whether a plan replaces the current one. Refuses the post if it is older."""
    if current is not None and plan.serial <= current.serial:
        require(plan == current, "stale")
        return False
    timeline = plan.timeline
    sound = 0 < timeline.steps <= MOST_STEPS and 0 < timeline.step_s <= 86400
    require(sound and 0 <= timeline.start_s < 2**36, "implausible")
    return True
