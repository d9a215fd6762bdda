"""The entry point: run a command, and turn what goes wrong into one message and an exit code."""

import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxfem.base.messages import message_of
from jaxfem.base.promotion import standard_promotion
from jaxfem.cli import converge, fit, info, solve
from jaxfem.cli.compilation import use_cache
from jaxfem.cli.data import as_flags
from jaxfem.cli.options import parse_arguments
from jaxfem.files.write import require_output
from jaxfem.linear.verdict import SolveError
from jaxfem.plots.axes import require_picture
from jaxfem.solvers.presets import SOLVERS

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# The library's messages name its arguments. Here the same things are flags.
AS_FLAGS = {
    **{f'solver="{name}"': f"--solver {name}" for name in SOLVERS},
    " Under jit, vmap or grad you must ask for them, or the result is NaN.": "",
    "max_iterations": "--max-iterations",
    "mean=c": "--mean",
    "axisymmetric=True to lagrange": "--axisymmetric",
    "max_dofs": "--max-dofs",
}


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(list(sys.argv[1:] if arguments is None else arguments))
    except SolveError as error:
        return _fail(error, FAILED)
    except (ValueError, TypeError, OSError) as error:
        return _fail(error, BAD_INPUT)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _fail("the problem does not fit in memory. Use fewer cells or a lower degree.", FAILED)
    except KeyboardInterrupt as interrupt:
        return _fail(str(interrupt) or "interrupted.", INTERRUPTED)
    return 0


def command() -> int:
    """`main` in a process of its own."""
    # Walking the imports' objects for garbage, while tracing and again at the exit, is slow beside a small solve.
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)
    # So is recording where in Python each compiled operation came from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    code = main()
    gc.freeze()
    return code


@standard_promotion
def _run(arguments: list[str]) -> None:
    options = parse_arguments(arguments)
    # A result that took long must not be lost to a misspelt name.
    if getattr(options, "output", None):
        require_output(options.output)
        sources = [
            Path(path).resolve() for path in (options.mesh, *options.tags, getattr(options, "data", None)) if path
        ]
        if Path(options.output).resolve() in sources:
            raise ValueError(f"--output would overwrite the input file {options.output}. Choose another name.")
    if options.plot:
        require_picture(options.plot)
    jax.config.update("jax_enable_x64", True)
    if not getattr(options, "no_cache", True):
        use_cache()
    COMMANDS[options.command](options)


def _app(options: Any) -> None:
    from jaxfem.cli.app import server

    server.run(options)


COMMANDS = {"solve": solve.run, "converge": converge.run, "fit": fit.run, "info": info.run, "app": _app}


def _fail(error: object, code: int) -> int:
    print(f"jaxfem: error: {_with_flags(error)}", file=sys.stderr)
    return code


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxfem: warning: {_with_flags(message)}", file=sys.stderr)


def _with_flags(text: object) -> str:
    parts = message_of(text)
    # A remedy names its own flags.
    opening = f"in --{parts.field}, " if parts.field[:1].islower() and not parts.remedy else ""
    message = as_flags((opening + parts).split(" In solve_form,")[0])
    for argument, flag in AS_FLAGS.items():
        message = message.replace(argument, flag)
    return message
