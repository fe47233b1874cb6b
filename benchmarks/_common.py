"""What the benchmarks share."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch


def report(what: str, value: float, *, at_most: float | None = None, at_least: float = 0) -> bool:
    """Print a figure beside its target, and return whether that is met."""
    met = value >= at_least and (at_most is None or value <= at_most)
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{what}: {value:.3g}; target {target}: {'met' if met else 'MISSED'}", flush=True)
    return met


def peak_gib(who: int = resource.RUSAGE_SELF) -> float:
    """The most resident memory so far."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 2**30


@contextmanager
def timed(owner: object, *methods: str) -> Iterator[list[float]]:
    """The wall time of each call of these methods of a class, or functions of a module."""
    seconds: list[float] = []

    def measuring(method: Any) -> Any:
        def measured(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            result = method(*args, **kwargs)
            seconds.append(time.perf_counter() - began)
            return result

        return measured

    with ExitStack() as patches:
        for name in methods:
            patches.enter_context(patch.object(owner, name, measuring(getattr(owner, name))))
        yield seconds
