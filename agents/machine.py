"""The edge of every state machine: nothing that goes wrong inside gets out."""

from abc import ABC, abstractmethod
from collections import Counter

from gridarbor.agents.guard import Refused
from gridarbor.agents.node import Post


class Machine(ABC):
    """Counts what it refuses, and outlives an error in its data or its mathematics."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self.failure: Exception | None = None

    def receive(self, post: Post, now: float) -> list[Post]:
        try:
            return self._receive(post, now)
        except Refused as reason:
            self.dropped[str(reason)] += 1
            return []
        except Exception as error:
            return self._fail(error)

    def tick(self, now: float) -> list[Post]:
        try:
            return self._tick(now)
        except Exception as error:
            return self._fail(error)

    def _fail(self, error: Exception) -> list[Post]:
        self.dropped["failed"] += 1
        self.failure = error
        self._give_up()
        return []

    @abstractmethod
    def _receive(self, post: Post, now: float) -> list[Post]:
        """Raises `Refused` only before it has changed anything."""

    @abstractmethod
    def _tick(self, now: float) -> list[Post]:
        """As `Node.tick`."""

    @abstractmethod
    def _give_up(self) -> None:
        """Forget whatever an error may have left half done."""
