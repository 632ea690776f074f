"""How far a pass has come: one line that is redrawn on a terminal, and a few lines in a log."""

import sys
import time
from datetime import timedelta

_LOG_EVERY_S = 10.0


class Progress:
    """Of one pass, on standard error."""

    def __init__(self, title: str, total: int, reused: int, quiet: bool) -> None:
        self._title, self._total, self._reused = title, total, reused
        self._quiet, self._done, self._failed = quiet or not total, 0, 0
        self._started = self._shown = time.monotonic()
        self._show()

    def advance(self, failed: bool) -> None:
        """One more task has ended."""
        self._done += 1
        self._failed += failed
        if sys.stderr.isatty() or not self._left or time.monotonic() > self._shown + _LOG_EVERY_S:
            self._show()

    @property
    def _left(self) -> int:
        return self._total - self._reused - self._done

    def _show(self) -> None:
        if self._quiet:
            return
        self._shown = time.monotonic()
        parts = [f"{self._title}: {self._total - self._left}/{self._total}"]
        parts += [f"{self._reused} already done"] if self._reused else []
        parts += [f"{self._failed} failed"] if self._failed else []
        if self._done and self._left:
            seconds = (self._shown - self._started) * self._left / self._done
            parts.append(f"{timedelta(seconds=round(seconds))} to go")
        line, redraw = ", ".join(parts), sys.stderr.isatty()
        end = "" if redraw and self._left else "\n"
        print(f"\r{line}\033[K" if redraw else line, end=end, file=sys.stderr, flush=True)
