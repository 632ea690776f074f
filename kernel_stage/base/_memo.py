"""Results that are kept in memory for whoever asks again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """It forgets those that were asked for longest ago, to stay within a total size of `most`."""

    def __init__(self, most: float = 0) -> None:
        self._most, self._lock = most, threading.Lock()
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """`make()`, or what it gave for an equal key. `size` is in the unit of `most`."""
        with self._lock:
            entry = self._kept.get(key)
        if entry is None:
            result = make()
            entry = result, size(result)
        with self._lock:
            self._kept[key] = entry
            self._kept.move_to_end(key)
            excess = sum(size for _, size in self._kept.values()) - self._most
            while excess > 0:
                excess -= self._kept.popitem(last=False)[1][1]
        kept: T = entry[0]
        return kept

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self._kept.clear()
