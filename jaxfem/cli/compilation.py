"""Keeping the command line's compilations short, and keeping them between runs."""

import contextlib
import functools
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxfem.base.drivers import can_retry, for_small_arrays
from jaxfem.equations.fallback import DOUBTFUL, with_fallback
from jaxfem.host.disk_cache import enable_cache
from jaxfem.linear.verdict import Info, check
from jaxfem.solvers.presets import Default, SolverChoice

T = TypeVar("T")

# Below this many unknowns, optimising the code takes longer than it could save.
SMALL = 20_000


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, if it can be written and JAX has none set."""
    if not jax.config.values["jax_compilation_cache_dir"] and jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):
            enable_cache()


def starts_lean(dim: int, solver: Any) -> bool:
    """In 1D the default's factors alone nearly always do, and compile in half the time."""
    return dim == 1 and (solver is None or isinstance(solver, Default))


def solve_once(
    program: Callable[..., tuple[T, Info]], argument: Any, options: Namespace, dim: int, **how: Any
) -> tuple[T, Info]:
    """`run_once` of `program(argument, solver=)`, with each solver that the default tries. A failure is raised."""

    def attempt(solver: SolverChoice) -> tuple[T, Info]:
        def run() -> tuple[T, Info]:
            return run_once(functools.partial(program, solver=solver), argument, **how)

        if starts_lean(dim, solver):
            with can_retry(True):
                if (end := run())[1].status not in DOUBTFUL:
                    return end
        return run()

    result, info = with_fallback(attempt, options.solver, "cg", options.max_iterations)
    check(info)
    return result, info


def run_once(
    function: Callable[..., Any], *arguments: Any, unknowns: int, meanwhile: Callable[[], Any] | None = None
) -> Any:
    """Compile and run, and return NumPy arrays. XLA compiles without the GIL, so Python has time `meanwhile`."""
    lowered = jax.jit(function).lower(*arguments)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(meanwhile or (lambda: None))
        small = unknowns < SMALL and jax.default_backend() == "cpu"
        return jax.device_get((_compile_quickly(lowered) if small else lowered.compile())(*arguments))


def _compile_quickly(lowered: Any) -> Any:
    plain = {"xla_backend_optimization_level": 0}
    tiles = {} if jax.__version_info__ < (0, 11) else {"xla_cpu_use_new_xtile_lowering": False}
    try:
        return lowered.compile({**plain, **for_small_arrays(), **tiles})
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        return lowered.compile(plain)
