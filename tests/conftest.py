import os
import shutil
import tempfile

from hypothesis import HealthCheck, settings

import diffcb  # noqa: F401  Sets JAX's precision before any test imports it.

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share a cache, which is not the user's."""
    if "DIFFCB_CACHE" not in os.environ:
        os.environ["DIFFCB_CACHE"] = cache = tempfile.mkdtemp(prefix="diffcb-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
