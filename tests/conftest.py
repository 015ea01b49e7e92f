import contextlib
import gc
import os
import signal
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from tests.support.lab import Lab
from tests.support.sweeps import sweep

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of processes import rigd; each would compile it anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Under nohup the processes that the tests start would ignore it.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
# Collecting the tests makes millions of objects and little garbage.
gc.disable()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Without WIDE, leave out the tests marked `wide`, and most cases of those marked `thinned`."""
    seen, kept, left_out = Counter(), [], []
    for item in items:
        function, thinned = item.nodeid.partition("[")[0], item.get_closest_marker("thinned")
        dear = item.get_closest_marker("wide") or (thinned and seen[function] % thinned.args[0])
        seen[function] += 1
        (left_out if sweep(dear, False) else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def pytest_collection_finish():
    """The libraries' objects are many, and no collection need look at them again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path_factory):
    """No test reaches the user's broker, state or logind."""
    for name in [name for name in os.environ if name.startswith("RIGD_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("RIGD_STATE_DIR", str(tmp_path_factory.getbasetemp() / "default-state"))
    no_bus = tmp_path_factory.getbasetemp() / "no-bus"
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={no_bus}")


@pytest.fixture
def lab(tmp_path):
    with contextlib.closing(Lab(tmp_path, forked=True)) as made:
        yield made
