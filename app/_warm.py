"""A plan's memory as bytes, from which a later plan starts warm."""

import msgspec

from gridarbor.broker.packing import UNREADABLE, pack, unpacker
from gridarbor.market.arrays import Array
from gridarbor.market.errors import InputError, Problem
from gridarbor.market.memory import Memory

_FORMAT = 1


class _Header(msgspec.Struct):
    format: int


class _Stored(_Header):
    memory: Memory


def dump_memory(memory: Memory | None) -> bytes:
    """No memory is no bytes."""
    return b"" if memory is None else pack(_Stored(_FORMAT, memory))


def load_memory(data: bytes) -> Memory | None:
    """Read what `dump_memory` wrote."""
    if not data:
        return None
    try:
        if (found := unpacker(_Header).decode(data).format) != _FORMAT:
            raise _refusal(f"it has format {found}, and this gridarbor reads {_FORMAT}; upgrade it")
        memory = unpacker(_Stored).decode(data).memory
    except UNREADABLE as error:
        raise _refusal(f"it is damaged ({error})") from None
    if not _is_sound(memory):
        raise _refusal("it is damaged (its numbers do not fit together)")
    return memory


def _is_sound(memory: Memory) -> bool:
    def fits(series: Array) -> bool:
        return series.shape[-1:] == (steps,) and bool((abs(series) < 1e30).all())

    steps, (penalty, tracking) = memory.timeline.steps, memory.root or (1.0, 0.0)
    numbers = min(steps, memory.timeline.step_s) > 0 and 0 < penalty < 1e30 and 0 <= tracking < 1e30
    return numbers and all(map(fits, memory.series.values()))


def _refusal(cause: str) -> InputError:
    return InputError(Problem("", "warm start", cause))
