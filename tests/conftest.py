import gc
import os
from pathlib import Path

# Our cache spares tracing too. JAX's knows a program by what it computes, so it outlives an edit to
# any other code. Both are set in the environment, so that the commands that tests start use them.
_KEPT = Path(os.environ.get("SPOTINV_TEST_CACHE") or Path(__file__).parent.parent / ".test_cache")
os.environ["SPOTINV_CACHE_DIR"] = str(_KEPT.absolute() / "spotinv")
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_KEPT.absolute() / "jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
# Tracing leaves millions of objects alive, and the collector would keep walking through them.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
import matplotlib  # noqa: E402
import pytest  # noqa: E402

from sensitivity import enable_cache  # noqa: E402
from sensitivity.cli import main  # noqa: E402

matplotlib.use("Agg")


def pytest_sessionfinish(session):
    """In CI, a test that is skipped fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("SPOTINV_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nSPOTINV_NO_SKIPS is set, and some tests were skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def shared_cache():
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
