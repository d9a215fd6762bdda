"""The process that does the page's work. Compiled code cannot be interrupted, so stopping it means ending it."""

import contextlib
import io
import multiprocessing
import re
import signal
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from jaxfem.base.messages import Message, message_of, messages_in
from jaxfem.base.promotion import standard_promotion
from jaxfem.cli.app.form import Form
from jaxfem.cli.app.tasks import Answer, Tasks
from jaxfem.cli.app.wording import worded
from jaxfem.cli.compilation import use_cache
from jaxfem.cli.report import load_matplotlib
from jaxfem.files.meshes.includes import confined_to
from jaxfem.linear.verdict import SolveError

TASKS = ("solve", "details", "download", "converge", "columns", "fit")


class Worker:
    """It runs one task at a time. `progress` is the last that it has said of that task."""

    def __init__(self, uploads: Path) -> None:
        self.uploads, self.progress, self.stopped, self.turn = uploads, "", False, threading.Lock()
        self._start()

    def ask(self, task: str, values: dict[str, Any]) -> Answer:
        with self.turn:
            if not self.process.is_alive():
                self._start()
            self.progress, self.stopped = "", False
            try:
                self.pipe.send((task, values))
                while isinstance(message := self.pipe.recv(), str):
                    self.progress = message
                return message
            except (EOFError, OSError):
                self.process.join()
                lost = "The solver ended early, perhaps for want of memory. Use fewer cells."
                return {"error": {"field": "", "text": "Stopped." if self.stopped else lost}, "stopped": self.stopped}

    def stop(self) -> None:
        self.stopped = True
        self.process.kill()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, self.uploads), daemon=True)
        self.process.start()
        theirs.close()


class _Bar(io.TextIOBase):
    """Stands in for the terminal on which the commands draw their progress."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self.report = report

    def write(self, text: str) -> int:
        if found := re.search(r"\d+/\d+", text):
            self.report(f"at {found[0]}")
        return len(text)

    def isatty(self) -> bool:
        return True


def _serve(pipe: Any, uploads: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jax.config.update("jax_enable_x64", True)
    # The bar's usual lock is a semaphore of the system's, which a killed process would leave behind.
    tqdm.set_lock(threading.RLock())
    use_cache()
    load_matplotlib()
    tasks = Tasks(uploads, pipe.send)
    with contextlib.suppress(EOFError, OSError), contextlib.redirect_stderr(_Bar(pipe.send)):  # type: ignore[type-var]
        while True:
            pipe.send(answer_to(tasks, *pipe.recv()))


@standard_promotion
def answer_to(tasks: Tasks, task: str, values: dict[str, Any]) -> Answer:
    """It has `warnings`, and perhaps an `error`. Each is a text and the field beside which that stands."""
    answer: Answer = {}
    error: Message | None = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            # Every reading of the mesh, by a command too, stays among the files that came with it.
            with confined_to(tasks.uploads / str((values.get("mesh") or {}).get("id", "none"))):
                getattr(tasks, task)(Form(values, tasks.uploads), answer)
        except (SolveError, ValueError, TypeError, OSError, MemoryError, jax.errors.JaxRuntimeError) as raised:
            error = message_of(raised)
        except (AttributeError, LookupError) as raised:
            error = Message(f"the form is not as the page sends it ({raised}). Choose an example.")
    # The page chooses the solver itself, and a remark on axisymmetry asks for what may be ticked already.
    settled = ("solver", *["axisymmetric"] * bool(values.get("axisymmetric")))
    said = {(own.field, own): own for own in messages_in(caught)}
    answer["warnings"] = [worded(own, tasks.uploads) for own in said.values() if own.field not in settled]
    return answer if error is None else answer | {"error": worded(error, tasks.uploads)}
