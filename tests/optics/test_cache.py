"""A damaged, stale or unwritable cache costs only time."""

import os

import numpy as np
import pytest

from kernel_stage.optics import _cache
from kernel_stage.optics._cache import Cache


@pytest.fixture
def squares():
    def compute(count):
        compute.calls += 1
        return {"values": np.arange(count) ** 2}

    compute.calls = 0
    return compute


def fresh_get(cache, compute, count):
    """As a new process would."""
    _cache._memory.clear()
    return cache.get(compute, count)["values"].tolist()


def test_second_use_reads_the_disk(tmp_path, squares):
    cache = Cache(str(tmp_path))
    assert fresh_get(cache, squares, 3) == fresh_get(cache, squares, 3) == [0, 1, 4]
    assert squares.calls == 1
    assert fresh_get(cache, squares, 4) == [0, 1, 4, 9]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another entry"])
def test_damaged_entry_is_computed_again(tmp_path, squares, damage):
    cache = Cache(str(tmp_path))
    fresh_get(cache, squares, 900)
    (path,) = tmp_path.iterdir()
    fresh_get(cache, squares, 5)
    (other,) = set(tmp_path.iterdir()) - {path}
    whole = path.read_bytes()
    middle = len(whole) // 2
    path.write_bytes(
        {
            "empty": b"",
            "cut": whole[:middle],
            "flipped": whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
            "another entry": other.read_bytes(),
        }[damage]
    )
    assert fresh_get(cache, squares, 900) == [n * n for n in range(900)]
    assert squares.calls == 3


def test_a_full_cache_keeps_what_is_in_use(tmp_path, squares, monkeypatch):
    monkeypatch.setattr(_cache, "_ON_DISK", 2)
    for count in (1, 2, 1, 3, 1):
        fresh_get(Cache(str(tmp_path)), squares, count)
        for path in tmp_path.iterdir():  # a day passes
            os.utime(path, (path.stat().st_mtime - 86400,) * 2)
    assert squares.calls == 3


def test_changed_code_makes_entries_stale(tmp_path, squares, monkeypatch):
    fresh_get(Cache(str(tmp_path)), squares, 3)
    monkeypatch.setattr(_cache, "_code_digest", lambda: "a later release")
    fresh_get(Cache(str(tmp_path)), squares, 3)
    assert squares.calls == 2


def test_unwritable_folder(tmp_path, squares):
    (tmp_path / "file").write_text("in the way")
    assert fresh_get(Cache(str(tmp_path / "file" / "cache")), squares, 3) == [0, 1, 4]
