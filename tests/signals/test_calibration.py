import math
import re

import numpy as np
import pytest

from rigd.errors import FileError
from rigd.files.load import make_rig
from rigd.signals.calibration import Calibration, OutputCalibration
from rigd.spec.channel import Bad
from tests.control.rigs import linear, path
from tests.support.lab import merged

#: From the table of IEC 60751.
PT100 = {-200: 18.52, -100: 60.26, -50: 80.31, 0: 100.0, 100: 138.51, 400: 247.09, 850: 390.48}
CURVES = {
    "table": ({"table": [[4.1, 100], [2, 60], [0.02, 0]]}, (0.02, 4.1)),
    "polynomial": ({"polynomial": [1, 2, 0.5]}, (0, 10)),
    "rtd": ({"rtd": 1000}, (200, 3900)),
    "thermistor": ({"thermistor": {"r25": 10e3, "beta": 3950}}, (200, 3e5)),
    "steinhart": ({"steinhart": [1.129148e-3, 2.34125e-4, 8.76741e-8]}, (200, 3e5)),
}


def curve(name):
    return Calibration.model_validate(CURVES[name][0]).curve()


@pytest.mark.parametrize(("celsius", "ohms"), PT100.items())
def test_platinum_meets_the_standard(celsius, ohms):
    assert curve("rtd").forward(10 * ohms) == pytest.approx(celsius, abs=0.02)


def test_thermistors():
    assert curve("thermistor").forward(10e3) == pytest.approx(25)
    at_50 = 10e3 * math.exp(3950 * (1 / 323.15 - 1 / 298.15))
    assert curve("thermistor").forward(at_50) == pytest.approx(50)
    # These coefficients are those of the usual 10 kilohm curve, which has 32650 ohms at 0 degC.
    assert [curve("steinhart").forward(r) for r in (32650, 10e3)] == pytest.approx(
        [0, 25], abs=0.01
    )


@pytest.mark.parametrize("name", CURVES)
def test_each_has_its_inverse(name):
    for raw in np.linspace(*CURVES[name][1], 37).tolist():
        assert curve(name).inverse(curve(name).forward(raw)) == pytest.approx(
            raw, abs=1e-9, rel=1e-9
        )


def wiring(**sensor):
    rig = linear({"type": "pid", "kc": 1}, path(lags=[5]))
    return make_rig(merged(rig, {"sensors": {"y": sensor}})).wiring


@pytest.mark.parametrize(
    ("name", "raw"), [("table", 4.2), ("table", 0), ("rtd", 0), ("rtd", 1e6), ("thermistor", 0)]
)
def test_outside_its_range_a_reading_is_bad(name, raw):
    reading = wiring(calibration=CURVES[name][0]).from_devices({"y": raw})["y"]
    assert isinstance(reading, Bad) and reading.quality == "out-of-range"


@pytest.mark.parametrize(("unit", "value"), [("K", 373.15), ("°F", 212), ("", 100)])
def test_a_temperature_comes_in_the_sensors_unit(unit, value):
    wires = wiring(calibration={"rtd": 100}, unit=unit)
    assert wires.from_devices({"y": 138.5055})["y"] == pytest.approx(value)
    assert wires.as_sent({"y": value})["y"] == pytest.approx(138.5055)


def test_an_actuators_curve_is_built_once(monkeypatch):
    rig = linear({"type": "pid", "kc": 1}, path(lags=[5]))
    rig = make_rig(merged(rig, {"actuators": {"u": {"calibration": {"polynomial": [0, 2]}}}}))
    monkeypatch.setattr(OutputCalibration, "curve", lambda *_: pytest.fail("it is built again"))
    assert rig.resolution("u").inside(0, 1) == (0, 1)


def on_pwm(calibration, **keys):
    io = {"device": "board", "pwm": [0, 0], "frequency": 1000}
    actuator = {"limits": [0, 100], "safe": 0, "calibration": calibration, "io": io, **keys}
    board = {"devices": {"board": {"driver": "sysfs"}}, "actuators": {"u": actuator}}
    return make_rig({"name": "test", "period": 1.0, "sensors": {"y": {}}, **board})


@pytest.mark.parametrize("number", [1.7e308, -1e308, 5e-324, math.inf, math.nan])
@pytest.mark.parametrize(
    ("key", "having"),
    [
        ("table[0][0]", lambda n: {"table": [[n, 0], [100, 1]]}),
        ("table[1][1]", lambda n: {"table": [[0, 0], [100, n]]}),
        ("polynomial[2]", lambda n: {"polynomial": [0.3, 1, n]}),
        ("steinhart[2]", lambda n: {"steinhart": [1e-3, 2e-4, n]}),
        ("rtd", lambda n: {"rtd": n}),
        ("thermistor.r25", lambda n: {"thermistor": {"r25": n, "beta": 3950}}),
        ("thermistor.beta", lambda n: {"thermistor": {"r25": 10e3, "beta": n}}),
    ],
)
def test_an_extreme_number_is_refused_by_its_key(key, having, number):
    with pytest.raises(FileError, match=re.escape(f"sensors.y.calibration.{key}: ")):
        wiring(calibration=having(number))
    if key.startswith(tuple(OutputCalibration.model_fields)):
        with pytest.raises(FileError, match=re.escape(f"actuators.u.calibration.{key}: ")):
            on_pwm(having(number))


@pytest.mark.parametrize("keys", [{"limits": [0, 1e99]}, {"safe": 1e76}])
def test_a_curve_that_overflows_is_refused(keys):
    with pytest.raises(FileError, match=r"actuators\.u\.calibration: gives .* too large"):
        on_pwm({"polynomial": [0, 1, 0, 0, 1]}, **keys)


def test_an_inverse_that_overflows_gives_no_value():
    assert math.isnan(wiring(calibration={"polynomial": [0, 1e-200]}).as_sent({"y": 1e200})["y"])
