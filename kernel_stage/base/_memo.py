"""Results that are kept in memory for whoever asks again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """It forgets those that were asked for longest ago, to stay within a total size of `most`."""

    def __init__(self, most: float = 0) -> None:
        self._most, self._total, self._lock = most, 0, threading.Lock()
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """`make()`, or what it gave for an equal key. `size` is in the unit of `most`."""
        with self._lock:
            entry = self._kept.get(key)
        if entry is None:
            result = make()
            entry = result, size(result)
        with self._lock:
            self._total += entry[1] - self._kept.pop(key, (None, 0))[1]
            self._kept[key] = entry
            while self._total > self._most:
                self._total -= self._kept.popitem(last=False)[1][1]
        kept: T = entry[0]
        return kept

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._kept.clear()
            self._total = 0
