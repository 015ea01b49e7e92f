"""The soak finds nothing false. `benchmarks/truth.py` is its wide form."""

import pytest

from tests.support.sweeps import sweep
from tests.truth.devices import DRIVERS
from tests.truth.soak import soaking


@pytest.mark.parametrize("seed", range(sweep(1, 5) * (len(DRIVERS) + 1)))
@pytest.mark.thinned(3)
def test_rigd_says_only_what_is_true(seed, tmp_path):
    with soaking(seed, tmp_path) as soak:
        try:
            soak.run()
        finally:
            print(soak.report())
    assert not soak.findings
    assert soak.summary()["samples"] > 30


def test_every_driver_has_a_device_in_it():
    from drivers import DRIVERS as registry

    assert set(DRIVERS) == set(registry)
