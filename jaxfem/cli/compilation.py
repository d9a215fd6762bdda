"""Keeping the command line's compilations short, and keeping them between runs."""

import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

# Below this many unknowns, optimising the code takes longer than it could save.
SMALL = 20_000


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, if it can be written and JAX has none set."""
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = _cache_home() / "jaxfem"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # A full disk or a damaged entry costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _cache_home() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def iteration_limits(dim: int, solver: Any, given: int | None) -> list[int | None]:
    """To try in turn. In 1D one step with exact factors nearly always converges, and it compiles in half the time."""
    return [1, None] if dim == 1 and given is None and solver != "direct" else [given]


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
    new_emitter = "xla_cpu_use_fusion_emitters" if jax.__version_info__ < (0, 11) else "xla_cpu_use_new_xtile_lowering"
    try:
        return lowered.compile({**plain, new_emitter: False, "xla_disable_hlo_passes": "tree_reduction_rewriter"})
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        return lowered.compile(plain)
