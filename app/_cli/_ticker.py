"""Signs of life during long work, on standard error."""

import shutil
import sys
import threading
import time
from contextlib import suppress
from typing import Self

_REDRAW_S = 0.2
_LOG_S = 10.0


class Ticker:
    """Shows the latest news and the time so far, while it is entered.

    A terminal gets one line that changes and is wiped at the end. A log or a pipe gets a plain
    line every ten seconds, so short work leaves nothing in it.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._terminal = sys.stderr.isatty()
        self._news = "starting"
        self._width = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)

    def say(self, news: str) -> None:
        """What is going on now. It costs next to nothing to call."""
        self._news = news

    def __enter__(self) -> Self:
        if not self._quiet:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if not self._quiet:
            self._thread.join()
        if self._width:
            _write(f"\r{'':{self._width}}\r")

    def _tick(self) -> None:
        start = time.monotonic()
        while not self._done.wait(_REDRAW_S if self._terminal else _LOG_S):
            line = f"[{time.monotonic() - start:.0f} s] {self._news}"
            if self._terminal:
                line = line[: shutil.get_terminal_size().columns - 1]
                _write(f"\r{line:{self._width}}")
                self._width = len(line)
            else:
                _write(f"{line}\n")


def _write(text: str) -> None:
    with suppress(OSError):  # the work goes on without a reader
        print(text, end="", file=sys.stderr, flush=True)
