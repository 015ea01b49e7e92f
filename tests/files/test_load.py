import codecs
import copy
from urllib.parse import urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigd.errors import FileError
from rigd.files import shipped as shipped_files
from rigd.files.load import load_rig, load_rigs, make_rig
from tests.support.lab import shipped
from tests.support.programs import ROOT
from tests.support.strategies import mutated
from tests.support.sweeps import sweep

TANK = (ROOT / "config/pressure-tank.toml").read_text()


def problems(data):
    with pytest.raises(FileError) as caught:
        make_rig(data, "tank.toml")
    return str(caught.value).splitlines()


@pytest.mark.parametrize("name", shipped_files.rigs())
def test_every_shipped_rig_loads_and_points_at_this_pc(name):
    rig = load_rig(name)
    assert rig.name == name
    urls = (getattr(device.params, "url", "") for device in rig.devices.values())
    assert {urlsplit(url).hostname for url in urls} <= {"127.0.0.1", "localhost", None}


def test_all_errors_come_together_with_file_key_value_and_remedy():
    data = shipped(
        "pressure-tank",
        peroid=2,
        actuators={"inlet": {"limits": [100, 0]}, "outlet": {"safe": None}},
        sensors={"flow": {"stale_afer": 3}},
        model={"volume": "big"},
    )
    assert sorted(problems(data)) == [
        "tank.toml: actuators.inlet.limits: lower bound 100 is above upper bound 0; swap them",
        "tank.toml: actuators.outlet.safe: missing; add it (The output when off or tripped; "
        "it may be outside the limits)",
        'tank.toml: model.volume: "big" is not allowed; it should be a number',
        'tank.toml: peroid: unknown key "peroid"; did you mean "period"?',
        'tank.toml: sensors.flow.stale_afer: unknown key "stale_afer"; did you mean "stale_after"?',
    ]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"format": 2}, "format: this rigd reads format 1, not 2"),
        ({"name": "a/b"}, "cannot be a topic"),
        ({"period": float("nan")}, "period: NaN is not allowed"),
        ({"controller": "gcm"}, 'did you mean "gmc"'),
        ({"controllers": {"pid-flow": {"measure": "flwo"}}}, 'did you mean "flow"'),
        ({"controllers": {"pid-flow": {"drive": "inlet"}}}, "two loops drive inlet"),
        ({"interlocks": {"overpressure": {"sensor": "presure"}}}, 'did you mean "pressure"'),
        ({"interlocks": {"overpressure": {"above": 9000}}}, "can never act"),
        ({"actuators": {"outlet": {"io": {"address": 0}}}}, "is also written by actuators.inlet"),
        ({"actuators": {"inlet": {"limits": [0, 500]}}}, "limits: 500 cannot be written"),
        ({"actuators": {"inlet": {"safe": -50}}}, "safe: -50 cannot be written"),
        ({"actuators": {"inlet": {"io": {"table": "input"}}}}, "is read-only"),
        ({"sensors": {"flow": {"io": {"device": "oi"}}}}, "unknown device"),
        ({"devices": {"io": {"timeout": 2.0}}}, "longer than the period"),
        ({"sensors": {"pressure": {"unit": "barg"}}}, '"barg" cannot be converted'),
        ({"setpoints": {"flow": {"value": 9}}}, "outside limits"),
        ({"setpoints": {"flow": None}}, "flow has no set-point"),
        ({"model": None}, "needs a [model]"),
        ({"plant": {"noise": {"presure": 1}}}, 'did you mean "pressure"'),
        ({"mqtt": {"url": "mqtt://u:hunter2@localhost"}}, "holds a password"),
    ],
)
def test_cross_checks(changes, expected):
    text = "\n".join(problems(shipped("pressure-tank", **changes)))
    assert expected in text
    assert "hunter2" not in text


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
    ],
)
def test_a_file_as_windows_saves_it_reads_the_same(tmp_path, save):
    (path := tmp_path / "tank.toml").write_bytes(save(TANK + "# 25 °C\n"))
    assert load_rig(path).data == load_rig("pressure-tank").data


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (TANK + "#" * 1_000_000, "over the limit of 1 MB"),
        (TANK.replace('"gmc"', "“gmc”", 1), "word processors"),
        ("", "name: missing"),
        ("x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["large", "quotes", "empty", "deep"],
)
def test_unusable_files(tmp_path, content, expected):
    (path := tmp_path / "tank.toml").write_text(content)
    with pytest.raises(FileError, match=expected):
        load_rig(path)


def test_a_folder_stands_for_its_files_and_all_their_errors_come_together(tmp_path):
    for name in ("a", "b"):
        (tmp_path / f"{name}.toml").write_text(TANK.replace("period = 1.0", ""))
    with pytest.raises(FileError, match=r"a.toml: period: missing.*\n.*b.toml: period: missing"):
        load_rigs([str(tmp_path)])


@pytest.mark.parametrize("name", ["pressure-tank", "water-heater"])
def test_any_changed_rig_file_gives_a_rig_or_a_clear_error(name):
    @settings(max_examples=sweep(70, 250))
    @given(mutated(shipped(name, mqtt={"url": "mqtt://localhost"}, plant={"noise": 0.1})))
    def check(data):
        untouched = copy.deepcopy(data)
        try:
            assert make_rig(data, "rig.toml").period > 0
        except FileError as error:
            assert error.problems
        assert repr(data) == repr(untouched)

    check()


@given(st.binary(max_size=200) | st.text(max_size=200).map(lambda t: t.encode(errors="replace")))
def test_any_bytes_give_a_clear_error(tmp_path, content):
    (path := tmp_path / "rig.toml").write_bytes(content)
    with pytest.raises(FileError, match=r"rig\.toml: "):
        load_rig(path)
