"""A procedure under a real daemon: killed, resumed and replayed, and on a slow disk."""

import asyncio
import errno
import signal
import threading
import time
from types import SimpleNamespace

import pytest

from rigd.core.core import Core
from rigd.core.registry import make_command
from rigd.daemon.realtime.loop import RigLoop
from rigd.daemon.saving import Saving
from rigd.files.load import make_rig
from rigd.files.procedures.read import load_procedure
from rigd.storage.saver import Saver
from rigd.storage.state import StateFile
from tests.support.lab import shipped
from tests.support.procedures import RIG
from tests.support.programs import free_port, rigd, wait_for

NAME = "heater-with-valve"


def quick_rig():
    """Twenty times as fast, and patient with a loaded machine."""
    patient = {"stale_after": 5}
    data = shipped(
        NAME,
        period=0.1,
        devices={"io": {"url": f"tcp://127.0.0.1:{free_port()}", "watchdog": None}},
        sensors=dict.fromkeys(("temperature", "flow"), patient),
        actuators={"heater": patient, "water": patient | {"run_on": {"for": 1}}},
        controllers={"pid": {"ti": 0.6}},
        model={"delays": {"heater": 0.1}},
    )
    data["model"]["rates"] = {
        name: f"20 * ({text})" for name, text in data["model"]["rates"].items()
    }
    return data


def test_the_sweep_is_killed_in_the_middle_and_resumes_and_each_run_replays(lab):
    data, client, spy = quick_rig(), lab.client(), lab.spy()
    sweep = load_procedure("sweep", {"dwell": 0.3})
    sweep["steps"][1]["steps"][0]["steady"] = {"within": 0.5, "for": 0.3}
    plant, daemon = lab.plant(data), lab.daemon(data, sim=False)

    def seen(kind):
        return [event for event in spy.all("event", NAME) if event["type"] == kind]

    client.send(NAME, "procedure", **sweep, force=True)
    wait_for(lambda: len(seen("result")) >= 2, 60)
    daemon.end(signal.SIGKILL)
    daemon = lab.daemon(data, sim=False)
    wait_for(lambda: seen("program")[-1]["status"] in ("finished", "aborted"), 90)
    assert [event["status"] for event in seen("program")] == ["started", "resumed", "finished"]
    rows = {each["index"]: each["row"] for each in (*seen("program")[1]["rows"], *seen("result"))}
    found = [(row["law"], row["target"]) for _, row in sorted(rows.items())]
    assert found == [(law, target) for law in ("pid", "mpc") for target in (25, 30, 40)]
    wait_for(lambda: lab.outputs(plant) == {"heater": 0, "water": 0})
    daemon.end()
    assert "identical" in rigd("replay", NAME, "--state-dir", lab.state_dir).stdout


DOSE = [
    {"soak": 1, "outputs": {"valve": 0}},
    {"label": "dose", "outputs": {"pump": 1}, "soak": 2},
    {"outputs": {"pump": 0}, "soak": 3},
]


class Shell:
    """The loop's writing and saving, with a device that notes what the disk held at each write."""

    def __init__(self, folder, monkeypatch):
        monkeypatch.setattr("rigd.daemon.saving._SAVE_STEPS", -1)
        self.rig, self.saver, self.disk = make_rig(RIG), Saver(), threading.Event()
        self.core, self.file = Core(self.rig, {}), StateFile(folder / "state.json", self.rig)
        write, self.writes, self.pumped = self.file.write, [], []
        monkeypatch.setattr(self.file, "write", lambda saved: (self.disk.wait(), write(saved)))
        self.saving = Saving(self.core, self.file, self.saver, lambda *_: None)
        ahead = self.saving.written_ahead
        # The disk is slow only when a test holds it, however busy the real one is.
        self.saving.written_ahead = lambda within: ahead(30 if self.disk.is_set() else within)
        self.loop = RigLoop(self.core, self, self, None, None)
        self.loop.grid = SimpleNamespace(due=lambda tick: time.monotonic_ns() + 10**9)
        self.disk.set()

    async def write(self, outputs, safe):
        self.writes.append((outputs["pump"], self.restart()))
        return {}

    def restart(self):
        return StateFile(self.file.path, self.rig).restore().saved

    async def step(self, steps=None, command=None, **keys):
        keys, tick = {"steps": steps, "resume_within": 60, **keys}, len(self.pumped)
        commands = [make_command("procedure", keys)] if steps else [command] * bool(command)
        sample = self.core.step(tick, {"y": 0.0, "aux": 1.0}, commands, time=time.time())
        self.core.written(await self.loop._write_with_doses(sample, tick))
        self.saving.after_changes(bool(commands))
        self.pumped.append(self.core.outputs["pump"])
        if self.disk.is_set():
            await self.saving._on_disk(self.saving._count)

    async def run(self):
        while self.core.progress is not None:
            await self.step()
        self.saver.close()
        await asyncio.to_thread(self.saver.thread.join)


@pytest.mark.parametrize("slow", [False, True])
async def test_a_dose_is_not_written_before_its_start_is_on_the_disk(tmp_path, monkeypatch, slow):
    shell = Shell(tmp_path, monkeypatch)
    await shell.step(DOSE)
    if slow:
        shell.disk.clear()
        for _ in range(3):
            await shell.step()
        assert [pump for pump, _ in shell.writes] == [0] * 4
        shell.disk.set()
    await shell.run()
    first = next(saved for pump, saved in shell.writes if pump)
    assert first["programs"][0]["place"]["engine"]["wait"]["label"] == "dose"
    assert sum(shell.pumped) == 2


async def test_on_a_full_disk_a_dose_is_given_once_no_restart_would_resume(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    shell = Shell(tmp_path, monkeypatch)
    await shell.step(DOSE)
    assert shell.restart()["programs"]
    with monkeypatch.context() as patch:
        patch.setattr("rigd.storage.state.write_atomically", full)
        await shell.run()
    first = next(saved for pump, saved in shell.writes if pump)
    assert (sum(shell.pumped), first["mode"], first["programs"]) == (2, "off", [])
    assert "could not be saved" in first["abandoned"]
    shell.file.write(shell.core.saved())
    assert not (tmp_path / "outdated").exists()


async def test_a_total_is_saved_as_its_dose_ends_and_a_cut_one_is_told(tmp_path, monkeypatch):
    shell = Shell(tmp_path, monkeypatch)
    await shell.step([{"outputs": {"pump": 1}, "soak": 2}, {"outputs": {"pump": 0}, "soak": 9}])
    monkeypatch.setattr(Core, "resumable", [])
    assert "dosed may be short" in StateFile(shell.file.path, shell.rig).restore().notes[0]
    for _ in range(3):
        await shell.step()
    restored = StateFile(shell.file.path, shell.rig).restore()
    assert (restored.saved["totals"], restored.notes) == ({"dosed": [2]}, [])
    await shell.run()
