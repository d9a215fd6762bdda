"""Threads on which factors are made, used and freed."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class Lane:
    """One thread that lasts as long as the process, and runs jobs in turn.

    A `ThreadPoolExecutor` takes no more work once the main script has ended, though other threads may still solve.
    """

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self.thread: threading.Thread | None = None
        self.lock = threading.Lock()

    def submit(self, job: Callable[[], Any]) -> Future[Any]:
        """A job runs at once if it comes from another job of this lane, or if no thread can be started."""
        done: Future[Any] = Future()
        if self._started() and threading.current_thread() is not self.thread:
            self.jobs.put((job, done))
        else:
            _run(job, done)
        return done

    def _started(self) -> bool:
        with self.lock:
            if self.thread is None or not self.thread.is_alive():
                thread = threading.Thread(target=self._work, name="jaxfem", daemon=True)
                try:
                    thread.start()
                except RuntimeError:  # Some releases of Python 3.12 start none after the main script has ended.
                    return False
                self.thread = thread
        return True

    def _work(self) -> None:
        while True:
            _run(*self.jobs.get())


def _run(job: Callable[[], Any], done: Future[Any]) -> None:
    try:
        done.set_result(job())
    except BaseException as error:
        done.set_exception(error)
