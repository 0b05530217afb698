import os

# Tests run most programs only a few times, so it is quicker to optimise them only lightly.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import matplotlib
import pytest

from sensitivity import enable_cache
from sensitivity.cli import main

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """Let the workers and the commands that they start share compiled programs.

    Name a folder in SPOTINV_TEST_CACHE to keep them for the next run too.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["SPOTINV_CACHE_DIR"] = os.environ.get("SPOTINV_TEST_CACHE", str(folder))
    enable_cache()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def spotinv(capsys):
    """Run the command in this process, and return (exit status, output, errors)."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def compilations():
    """A list that gains an entry whenever a program is prepared for the compiler."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
