"""After a reboot, an outage counts as short only by a clock that ran on or has been set."""

import time

import pytest

from rigd.storage import outage
from rigd.storage.state import StateFile
from tests.storage.test_resume import PROFILE, restarted, with_water


def rebooted(stored):
    stored["boot"] = "an earlier one"


@pytest.fixture
def board(tmp_path, monkeypatch):
    def make(behind, synchronised):
        monkeypatch.setattr(outage, "_HARDWARE_CLOCK", file := tmp_path / "since_epoch")
        if behind is not None:
            file.write_text(f"{time.time() - behind:.0f}\n")
        monkeypatch.setattr(outage, "_ASK_IF_SYNCHRONISED", synchronised)
        outage._is_synchronised.cache_clear()

    yield make
    outage._is_synchronised.cache_clear()


@pytest.mark.parametrize("behind", [None, 1.7e9], ids=["no clock", "no battery"])
@pytest.mark.parametrize("answer", [("echo", "no"), ("/no/timedatectl",)])
@pytest.mark.thinned(3)
def test_a_profile_does_not_resume_by_a_clock_that_stood_still(tmp_path, board, behind, answer):
    board(behind, answer)
    again, (note,) = restarted(tmp_path, with_water(**PROFILE), 20, rebooted)
    assert (again.sample.mode, again.state["program"]) == ("off", None)
    assert "no battery clock" in note
    assert note in [alarm["message"] for alarm in again.state["alarms"]]


@pytest.mark.parametrize(("behind", "answer"), [(0, "no"), (-7200, "no"), (None, "yes")])
def test_it_resumes_by_a_battery_clock_or_a_synchronised_one(tmp_path, board, behind, answer):
    board(behind, ("echo", answer))
    again, notes = restarted(tmp_path, with_water(**PROFILE), 20, rebooted)
    assert (again.state["program"]["kind"], notes) == ("profile", [])


def test_within_one_boot_any_clock_will_do(tmp_path, board):
    board(None, ("echo", "no"))

    def names_this_boot(stored):
        assert stored["boot"] == outage.boot_id() is not None

    again, _ = restarted(tmp_path, with_water(**PROFILE), 20, names_this_boot)
    assert again.state["program"]["kind"] == "profile"


@pytest.mark.parametrize(("answer", "returns"), [("yes", True), ("no", False)])
def test_the_controllers_output_returns_only_after_an_outage_known_to_be_short(
    tmp_path, board, answer, returns
):
    board(None, ("echo", answer))
    bench = with_water()
    bench.send("setpoint", values={"temperature": 30})
    bench.run(60)
    restarted(tmp_path, bench, 5, rebooted)
    saved = StateFile(tmp_path / "state.json", bench.rig).restore().saved
    assert ("heater" in saved["outputs"], saved["held"]) == (returns, {"water": 1})
