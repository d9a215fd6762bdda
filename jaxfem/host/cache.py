"""Factors kept between callbacks.

Compiled code holds only a digest of the matrix, and passes the matrix along with it. So a factor that has been dropped
is made again, and none is ever taken for another's. Like JAX's own caches, this one changes times and never results.
"""

import atexit
import collections
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Collection, Hashable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import numpy as np

from jaxfem.base import limits
from jaxfem.host.lanes import Lane
from jaxfem.linear.verdict import Status

# The factors that this many of the latest callbacks used are kept, so that a few threads or matrices can take turns.
# Until one has been missed, none is: most programs never return to a matrix, and would hold five factors for one.
RECENT_CALLS = 4
# Older ones are kept up to this size in all. Each counts as at least the second size, for what its library hides.
OLDER_BYTES, LEAST_BYTES = 2**25, 2**19
# Whatever their age, all but the latest must fit in this share of the memory.
MEMORY_SHARE = 0.25
MAX_THREADS = 8


class Factor(NamedTuple):
    """`solve(loads, transposed)` takes and gives (unknowns, loads). It is None if `status` tells of a failure.

    `error` is the relative error of one solve, where it has been measured.
    """

    solve: Callable[[np.ndarray, bool], np.ndarray] | None
    nbytes: int = 0
    status: Status = Status.CONVERGED
    error: float = 1.0


@dataclasses.dataclass
class Entry:
    """A factor is made, used and freed on one thread: SciPy leaks a SuperLU factor that another thread frees."""

    thread: Lane
    factor: Factor | None = None
    call: int = 0
    nbytes: int = 0

    def release(self) -> None:
        self.factor = None


class FactorCache:
    def __init__(self) -> None:
        self.entries: dict[Hashable, Entry] = {}  # the least recently used first
        self.lock = threading.RLock()
        self.calls = itertools.count()
        self.threads = [Lane() for _ in range(min(os.cpu_count() or 1, MAX_THREADS))]
        self.nbytes = 0
        self.recent_calls = 0
        # The keys that only their age has cost their place, and the thread whose memory the last has left free.
        self.dropped: collections.deque[Hashable] = collections.deque(maxlen=RECENT_CALLS)
        self.vacant: Lane | None = None

    @functools.cached_property
    def limit(self) -> float:
        return MEMORY_SHARE * limits.memory_bytes()

    @functools.cached_property
    def spare_device(self) -> Any:
        """A CPU with threads of its own, for a user's solver that calls JAX. None if this JAX offers none.

        The program that waits for the solver may hold all of JAX's own threads, which would then wait for ever.
        """
        try:
            from jaxlib.xla_client import make_cpu_client

            return make_cpu_client(asynchronous=False, num_devices=1).devices()[0]
        except Exception:  # JAX promises nothing of that function.
            return None

    def use(
        self,
        key: Hashable,
        call: int,
        lane: int | None,
        make: Callable[[], Factor],
        job: Callable[[Factor], np.ndarray],
    ) -> np.ndarray:
        """`job(factor)` for the callback numbered `call`. Those with no `lane` never run at the same time."""

        def work() -> np.ndarray:
            if entry.factor is None:
                entry.factor = make()
                self._resize(key, entry, max(entry.factor.nbytes, LEAST_BYTES))
            return job(entry.factor)

        with self.lock:
            if key in self.dropped:
                self.recent_calls = RECENT_CALLS
            entry = self.entries.pop(key) if key in self.entries else Entry(self._thread(lane))
            entry.call, self.entries[key] = call, entry
            # Under the lock, so that this job comes before any release of its entry.
            done = entry.thread.submit(work)
        return done.result()

    def drop_old(self, wanted: Collection[Hashable] = (), older_bytes: int = OLDER_BYTES) -> None:
        """Before a callback that will use the `wanted` keys."""
        with self.lock:
            recent = sorted({entry.call for entry in self.entries.values()}, reverse=True)[: self.recent_calls]
            for key, entry in reversed(list(self.entries.items())):
                kept = entry.call in recent or key in wanted or entry.factor is None
                older_bytes -= 0 if kept else max(entry.nbytes, LEAST_BYTES)
                if older_bytes < 0 and not kept:
                    self.dropped.append(key)
                    self.vacant = entry.thread if entry.nbytes > OLDER_BYTES else self.vacant
                    self._drop(key)

    def drop_where(self, spent: Callable[[Any], bool]) -> None:
        """It waits until they are freed, so that the next factor can have their memory."""
        with self.lock:
            releases = [self._drop(key) for key in list(self.entries) if spent(key)]
        wait(releases)

    def _thread(self, lane: int | None) -> Lane:
        """Memory that one thread frees is reused only by that thread."""
        vacant, self.vacant = self.vacant, None
        return self.threads[0] if lane is None else vacant or self.threads[lane % len(self.threads)]

    def _resize(self, key: Hashable, entry: Entry, nbytes: int) -> None:
        with self.lock:
            if self.entries.get(key) is entry:
                self.nbytes, entry.nbytes = self.nbytes + nbytes - entry.nbytes, nbytes
            while self.nbytes > self.limit and len(self.entries) > 1:
                self._drop(next(iter(self.entries)))

    def _drop(self, key: Hashable) -> Future[None]:
        entry = self.entries.pop(key)
        self.nbytes -= entry.nbytes
        return entry.thread.submit(entry.release)


@functools.cache
def factor_cache() -> FactorCache:
    """One for the process, since only that bounds the memory of all its compiled programs together."""
    cache = FactorCache()
    # While the threads that made them still run.
    atexit.register(cache.drop_where, lambda _: True)
    return cache
