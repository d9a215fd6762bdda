"""The times that the options describe."""

from argparse import Namespace

import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.base.messages import Message
from jaxfem.cli.values import read_number

DEFAULT_STEPS, LEAST_CHOSEN, MAX_STEPS = 200, 20, 10**7
# A fit takes at least this share of its steps before the first measurement, since a sudden start needs short ones.
EARLY_SHARE = 0.2


def in_time(options: Namespace) -> bool:
    return any(
        getattr(options, name, None) is not None
        for name in ("time", "steps", "step_tol", "initial", "capacity", "at", "start")
    )


def even_times(options: Namespace) -> np.ndarray:
    if options.time is None:
        raise ValueError("to step in time, say how far: --time END, or --time START END.")
    if len(options.time) > 2:
        raise ValueError("write --time END, or --time START END.")
    start, end = [0.0, *(read_number(text, "time") for text in options.time)][-2:]
    if not start < end:
        raise ValueError(Message(f"the run must end after it starts, but it goes from {start:g} to {end:g}.", "time"))
    return np.linspace(start, end, _steps(options) + 1)


def times_through(options: Namespace, measured: np.ndarray) -> np.ndarray:
    """Steps from the start to the last measurement, which grow if the first one comes early."""
    start = 0.0 if options.start is None else read_number(options.start, "start")
    if measured.min() < start or measured.max() == start:
        cause = (
            f"the measurements run from t = {measured.min():g} to {measured.max():g}, but u starts at t = {start:g}."
        )
        raise ValueError(Message(cause, "start", "Pass an earlier --start, which is the time of --initial."))
    if options.step_tol is not None:
        return np.linspace(start, measured.max(), _steps(options) + 1)
    shares = np.linspace(0, 1, _steps(options) + 1)[:-1] ** growth(start, measured)
    return np.unique(np.append(start + (measured.max() - start) * shares, measured.max()))


def growth(start: float, measured: np.ndarray) -> float:
    """The power to which even steps are raised, so that enough of them come before the first measurement."""
    first = (measured[measured > start].min() - start) / (measured.max() - start)
    return max(1.0, float(np.log(first) / np.log(EARLY_SHARE)))


def _steps(options: Namespace) -> int:
    """Chosen steps still land on the ends of these, so that they pass over no short event."""
    usual = DEFAULT_STEPS if options.step_tol is None else LEAST_CHOSEN
    return require_count(usual if options.steps is None else options.steps, "--steps", 1, MAX_STEPS)
