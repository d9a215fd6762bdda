import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# The tests compile hundreds of small programs and run each once. The examples run with XLA's defaults.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# The workers that pytest starts have a core each, on which further threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The processes that tests start measure memory, and drive a browser, with the allocator that users have.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.pop("LD_PRELOAD", None)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that live on, and by default the collector walks them again and again.
gc.set_threshold(200_000, 50, 100)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("JAXFEM_TEST_DATA"):
        pytest.skip("JAXFEM_TEST_DATA does not name the folder of reference data")
    return Path(os.environ["JAXFEM_TEST_DATA"])


@pytest.fixture(scope="session")
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh is not available: {error}")
    return gmsh


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each compiled program holds memory mappings, of which Linux allows a process 65,530."""
    from support import compilations  # Its spaces must be built after the settings above.

    with compilations() as compiled:
        yield
    mappings = Path("/proc/self/maps")
    if compiled and mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


def pytest_sessionfinish():
    """pytest ends with five collections, which would take so long that a worker is interrupted in them."""
    gc.freeze()
