"""`solve` and `run`: a scenario in, a judged result out."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral, Real
from typing import Literal, TypeAlias

from gridarbor._result.build import build_result
from gridarbor._result.result import Result, warm_memory
from gridarbor.market.errors import InputError, Problem
from gridarbor.market.progress import Progress
from gridarbor.scenarios.load import load_scenario
from gridarbor.scenarios.scenario import Scenario

Location: TypeAlias = str | os.PathLike[str]

_TIME_LIMIT_S = 60.0


def solve(
    scenario: Scenario | Location,
    *,
    method: Literal["auto", "paper", "central"] = "auto",
    max_rounds: int | None = None,
    time_limit_s: float | None = None,
    warm_start: Result | Location | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Coordinate a scenario, or a scenario file, in this process.

    `method` is ``auto``, the published method ``paper``, or ``central``: one optimisation on HiGHS
    that stops after `time_limit_s`, by default 60. The other two stop after `max_rounds` at the
    latest, can go on from the `warm_start` of an earlier result, and call `progress` each round.

    A limit that cannot be met raises nothing: look at the result's `status`.
    """
    _refuse(
        *_choice(method, ("auto", "paper", "central")),
        *_whole("max rounds", max_rounds),
        *_central_only(method, max_rounds, time_limit_s, warm_start),
    )
    loaded, memory = _loaded(scenario), warm_memory(warm_start)
    if method == "central":
        from gridarbor._central import solve_central

        outcome = solve_central(loaded, time_limit_s=time_limit_s or _TIME_LIMIT_S)
    else:
        from gridarbor._solve import coordinate

        outcome = coordinate(
            loaded, method=method, max_rounds=max_rounds, memory=memory, progress=progress
        )
    return build_result(loaded, outcome)


def run(
    scenario: Scenario | Location,
    *,
    broker: str | None = None,
    processes: int | None = None,
    method: Literal["auto", "paper"] = "auto",
    max_rounds: int | None = None,
    warm_start: Result | Location | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """The same coordination as `solve`, by nodes in `processes` processes that talk over MQTT.

    `broker` is the address of a running one, such as ``mqtt://localhost:1883``. Without it, one is
    started on a free loopback port. No process outlives the call.
    """
    from gridarbor._run import run_on_broker

    _refuse(
        *_choice(method, ("auto", "paper")),
        *_whole("max rounds", max_rounds),
        *_whole("processes", processes),
    )
    loaded = _loaded(scenario)
    outcome = run_on_broker(
        loaded,
        broker=broker,
        processes=processes,
        method=method,
        max_rounds=max_rounds,
        memory=warm_memory(warm_start),
        progress=progress,
    )
    return build_result(loaded, outcome)


def _loaded(scenario: object) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str | os.PathLike):
        return load_scenario(scenario)
    cause = f"must be a Scenario or a path, not a {type(scenario).__name__}; see build_scenario"
    raise InputError(Problem("", "scenario", cause))


def _refuse(*problems: Problem) -> None:
    if problems:
        raise InputError(*problems)


def _choice(method: str, known: Sequence[str]) -> Iterator[Problem]:
    if method not in known:
        yield Problem("", "method", f"must be one of {', '.join(known)}, not {method!r}")


def _whole(name: str, value: object) -> Iterator[Problem]:
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        yield Problem("", name, f"must be a whole number of at least 1, not {value!r}")


def _central_only(
    method: str, max_rounds: object, time_limit_s: object, warm_start: object
) -> Iterator[Problem]:
    """An option that would do nothing is refused."""
    if method == "central":
        for name, value in (("max rounds", max_rounds), ("warm start", warm_start)):
            if value is not None:
                yield Problem("", name, "does not apply to the central method, which has no rounds")
    if time_limit_s is None:
        return
    if method != "central":
        yield Problem("", "time limit", "applies to the central method only; limit the rounds")
    elif not (isinstance(time_limit_s, Real) and 0 < float(time_limit_s) < math.inf):
        yield Problem("", "time limit", f"must be above 0 seconds, not {time_limit_s!r}")
