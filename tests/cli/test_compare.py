import json

from tests.control.rigs import at, linear, path
from tests.support.programs import rigd


def test_each_controller_runs_with_the_model_right_and_wrong(lab, tmp_path):
    data = linear({"type": "mpc"}, path(gain=2, lags=[30], delay=8))
    data["controllers"]["sharp"] = {"type": "pid", "measure": "y", "drive": "u", "kc": 2, "ti": 30}
    plan = {"duration": 200, "settled": True, "events": [at(5, setpoint={"y": 1})]}
    words = lab.write(data, "rig"), "--scenario", lab.write(plan, "plan")
    found = json.loads(rigd("compare", *words, "--json").stdout)["runs"]
    runs = {(run["controller"], run["model"]): run for run in found}
    assert list(runs) == [(c, m) for c in ("it", "sharp") for m in ("right", "wrong")]
    alone = json.loads(rigd("sim", *words, "--controller", "it", "--json").stdout)
    assert str(runs["it", "right"]["iae"]["y"]) in json.dumps(alone)
    assert runs["sharp", "wrong"]["iae"]["y"] > 2 * runs["sharp", "right"]["iae"]["y"]
    shown = rigd("compare", *words, "--plot", tmp_path / "both.png").stdout
    assert all(word in shown for word in ("IAE y", "overshoot y", "travel u", "1.3 times as late"))
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_controller_is_named():
    said = rigd("compare", "water-heater", "--controller", "mcp", code=2).stderr
    assert 'did you mean "mpc"' in said
