"""Progress: a bar in a terminal or a notebook, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TextIO

from tqdm import tqdm

log = logging.getLogger("micmac")

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 5.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"
_bar_stream: ContextVar[TextIO | None] = ContextVar("bar_stream", default=None)


@contextmanager
def reporting(wanted: bool = True) -> Iterator[None]:
    """Show messages and progress meanwhile. A caller that has set up logging keeps its handlers."""
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    stream = sys.stdout if in_notebook else sys.stderr  # a notebook paints standard error red
    token = _bar_stream.set(stream if wanted and (in_notebook or stream.isatty()) else None)
    handler, level = logging.StreamHandler(stream), log.level
    if wanted and not log.hasHandlers():
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        _bar_stream.reset(token)


class Progress:
    """Counts towards a total. Brief work shows nothing."""

    def __init__(self, what: str, total: int) -> None:
        self._what, self._total, self._done, self._untimed = what, total, 0, 0
        self._timing = False
        self._started = self._reported = time.monotonic()
        stream = _bar_stream.get()
        self._bar = None
        if stream is not None:
            self._bar = tqdm(
                desc=what, total=total, file=stream, delay=_SECONDS_BEFORE_BAR, bar_format=_BAR
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1, *, total: int | None = None, stored: bool = False) -> None:
        """`total` revises the estimate, and `stored` work was only read back.

        The speed is taken from after the first step that is not stored, which pays for warm-up.
        """
        self._done, self._total, now = self._done + count, total or self._total, time.monotonic()
        timed = self._timing
        if not timed:
            self._started, self._untimed, self._timing = now, self._done, not stored
        if self._bar is not None:
            self._bar.total = self._total
            if not timed:
                self._bar.n = self._bar.last_print_n = self._done
                self._bar.last_print_t = time.time()
            self._bar.update(count if timed else 0)
        elif timed and now - self._reported > _SECONDS_BETWEEN_LINES:
            pace = (now - self._started) / (self._done - self._untimed)
            left = tqdm.format_interval(pace * (self._total - self._done))
            log.info("  %s: %d of %d, %s left", self._what, self._done, self._total, left)
            self._reported = now
