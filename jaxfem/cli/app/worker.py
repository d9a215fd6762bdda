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

from jaxfem.base.promotion import standard_promotion
from jaxfem.cli.app.form import FieldError, Form
from jaxfem.cli.app.tasks import Answer, Tasks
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
                lost = {"field": "", "error": "the solver ended early, perhaps for want of memory. Use fewer cells."}
                return {"stopped": True} if self.stopped else lost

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
    use_cache()
    load_matplotlib()
    tasks = Tasks(uploads, pipe.send)
    with contextlib.suppress(EOFError, OSError), contextlib.redirect_stderr(_Bar(pipe.send)):  # type: ignore[type-var]
        while True:
            pipe.send(answer_to(tasks, *pipe.recv()))


@standard_promotion
def answer_to(tasks: Tasks, task: str, values: dict[str, Any]) -> Answer:
    """With `error`, `field` names where it belongs, or is empty."""
    answer: Answer = {}

    def plain(message: object) -> str:
        text = re.sub(re.escape(str(tasks.uploads)) + r"[/\\]\w+[/\\]?", "", str(message))
        return text.split(" In solve_form,")[0].split(" Under jit, vmap")[0].removesuffix(" See jaxfem solve --help.")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            form = Form(values, tasks.uploads)
            # Every reading of the mesh, by a command too, stays among the files that came with it.
            with confined_to(tasks.uploads / str((values.get("mesh") or {}).get("id", "none"))):
                getattr(tasks, task)(form, answer)
        except FieldError as error:
            answer |= {"field": error.field, "error": plain(error)}
        except (SolveError, ValueError, TypeError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
            answer |= {"field": "", "error": plain(error)}
        except (AttributeError, KeyError) as error:
            answer |= {"field": "", "error": f"the form is not as the page sends it ({error}). Choose an example."}
    return answer | {"warnings": list(dict.fromkeys(plain(w.message) for w in caught if w.category is UserWarning))}
