import os
from unittest import mock

from ecoexplore.engine.backends import cache


def test_a_full_cache_drops_the_kernel_that_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOEXPLORE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for name in ("first", "second"):
        cache.write(name, bytes(1000))
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert cache.read("first") == bytes(1000)
    cache.write("third", bytes(1000))
    assert [cache.read(name) is not None for name in ("first", "second", "third")] == [True, False, True]


def test_a_cache_of_small_kernels_is_seldom_listed_and_still_keeps_near_its_size(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOEXPLORE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 100_000)
    with mock.patch.object(cache, "_prune", wraps=cache._prune) as prune:
        for number in range(2000):
            cache.write(str(number), number.to_bytes(68))
    # The files hold twice the room, so 128 prunings are expected, with a standard deviation of 11.
    assert 90 < prune.call_count < 170
    assert 100_000 <= sum(path.stat().st_size for path in tmp_path.iterdir()) < 110_000


def test_a_file_that_vanishes_does_not_keep_the_cache_from_being_pruned(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOEXPLORE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    (tmp_path / "listed but gone.kernel").symlink_to(tmp_path / "nothing")
    for name in "abcd":
        cache.write(name, bytes(1000))
    assert sum(cache.read(name) is not None for name in "abcd") == 2
