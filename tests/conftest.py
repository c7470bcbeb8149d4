"""Compiling is most of the suite's time, so most tests compile quickly rather than well, and share a cache."""

import gc
import importlib.metadata
import os
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings

import diffcb  # noqa: F401  Sets JAX's precision before any test imports it.

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "heavy: runs for longer than it compiles, so XLA optimises it fully")
    gc.set_threshold(500_000)  # Tracing makes millions of objects, and the collector would take a quarter of its time.
    if "DIFFCB_CACHE" in os.environ:
        return
    os.environ["DIFFCB_CACHE"] = cache = tempfile.mkdtemp(prefix="diffcb-tests-")
    config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{cache}/jax"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["MALLOC_TOP_PAD_"] = str(2**26)  # Or glibc would hand pages back after each compiler pass.
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if importlib.metadata.version("jax").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.fixture(autouse=True)
def optimisation(request):
    import jax

    jax.config.update("jax_disable_most_optimizations", request.node.get_closest_marker("heavy") is None)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    longest = ("term_sheets", "calibration", "lsm", "compatibility", "models", "structural", "lattice", "tree")
    places = {f"test_{name}": place for place, name in enumerate(longest)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(autouse=True, scope="module")
def programs_forgotten():
    """Each file leaves hundreds of megabytes of traces and programs. Those that another needs are on disk."""
    yield
    import jax

    from diffcb.runtime import compiled

    compiled._programs.clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def small_blocks(monkeypatch):
    """Hundreds of bonds go through the program that values a few, so that each shape compiles once."""
    monkeypatch.setattr("diffcb.runtime.sizes._MOST_QUICK_BLOCKS", 64)
