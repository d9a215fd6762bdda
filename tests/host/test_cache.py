import threading

from jaxfem.host.cache import LEAST_BYTES, OLDER_BYTES, RECENT_CALLS, Factor, FactorCache


def fill(cache, sizes):
    for call, size in enumerate(sizes):
        cache.drop_old()
        cache.use(call, call, call, lambda size=size: Factor(None, size), lambda _: None)


def taking_turns():
    cache = FactorCache()
    cache.recent_calls = RECENT_CALLS
    return cache


def test_one_large_factor_is_kept_until_matrices_take_turns():
    cache, made = FactorCache(), []
    for call, key in enumerate("aabbcdcdcdc"):
        cache.drop_old({key})
        cache.use(key, call, call, lambda key=key: made.append(key) or Factor(None, 2 * OLDER_BYTES), lambda _: None)
        assert len(cache.entries) == 1 or call > 6
    assert "".join(made) == "abcdcd"


def test_only_the_latest_large_factors_are_kept_and_a_bounded_number_of_small_ones():
    for size, older in ((2 * OLDER_BYTES, 0), (100, OLDER_BYTES // LEAST_BYTES)):
        cache = taking_turns()
        fill(cache, [size] * 200)
        assert list(cache.entries) == list(range(199 - RECENT_CALLS - older, 200))


def test_factors_never_take_more_than_their_share_of_memory_unless_one_alone_does():
    cache = taking_turns()
    fill(cache, [0.4 * cache.limit] * 3)
    assert list(cache.entries) == [1, 2]
    fill(cache, [2 * cache.limit])
    assert list(cache.entries) == [0]


def test_a_factor_is_freed_by_the_thread_that_made_it():
    threads, freed = [], threading.Event()

    class Solve:
        def __init__(self):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())
            freed.set()

    cache = FactorCache()
    cache.use("key", 0, 0, lambda: Factor(Solve()), lambda _: None)
    cache.drop_old(older_bytes=0)
    assert freed.wait(30) and threads[0] == threads[1] != threading.get_ident()
