"""A dose in `finally`, on a disk that hangs, and then a crash."""

import time

import pytest

from rigd.core.registry import make_command
from tests.core.programs.test_resume import OFF, ON, Run
from tests.daemon.test_procedure_resume import Shell

MAIN = [{"soak": 1}, {"outputs": {"valve": 1}, "soak": 1}, {"outputs": {"valve": 0}}]
DOSE = [ON | {"soak": 3}, OFF]


@pytest.fixture
async def shell(tmp_path, monkeypatch):
    monkeypatch.setattr("rigd.daemon.realtime.loop._AHEAD_MOST", 0.0)
    monkeypatch.setattr("rigd.storage.state.write_atomically", lambda p, data: p.write_bytes(data))
    yield (shell := Shell(tmp_path, monkeypatch))
    shell.disk.set()
    shell.saver.close()
    shell.saver.thread.join()


async def start_and_hang(shell, steps, cleanup):
    await shell.step(steps, **{"finally": cleanup})
    shell.disk.clear()


async def run_on_the_hung_disk(shell):
    for _ in range(40):
        await shell.step()


def pumped_after_a_crash(shell, outage=0):
    return sum(Run(shell.rig, shell.restart(), time.time() + outage).finish().pumped)


@pytest.mark.parametrize(
    "dose",
    [
        [ON | {"soak": 3}],
        [ON, {"soak": 3}],
        [ON | {"until": "dosed >= 3"}],
        [ON | {"until": "total(pump) >= 3 or y > 5"}],
        [ON | {"until": "elapsed >= 3 or y > 5"}],
        [ON | {"until": "y > 5", "timeout": 3, "on_timeout": "continue"}],
    ],
)
async def test_it_waits_for_the_disk_and_is_given_once(shell, dose):
    await start_and_hang(shell, MAIN, [*dose, OFF])
    await run_on_the_hung_disk(shell)
    assert (sum(shell.pumped), pumped_after_a_crash(shell)) == (0, 3)
    assert "the state cannot be saved, so pump" in shell.core.take_events()[-2]["message"]


@pytest.mark.parametrize("steps", [MAIN, [{"soak": 1}]])
@pytest.mark.parametrize("wait", [{"until": "y > 5", "timeout": 5}, {"prompt": "Empty?"}])
async def test_an_output_that_the_plant_or_the_operator_ends_needs_no_disk(shell, steps, wait):
    await start_and_hang(shell, steps, [ON | wait])
    await run_on_the_hung_disk(shell)
    assert sum(shell.pumped) >= 5


async def test_one_that_runs_on_into_finally_counts_the_outage(shell):
    await start_and_hang(shell, [ON | {"soak": 2}], [{"soak": 3}, OFF])
    await run_on_the_hung_disk(shell)
    assert (sum(shell.pumped), pumped_after_a_crash(shell, outage=40)) == (5, 0)


async def test_the_save_for_an_earlier_dose_does_not_release_it(shell):
    await start_and_hang(shell, [{"soak": 1}, *DOSE], DOSE)
    await shell.step()
    earlier = shell.saving._count
    await shell.step(command=make_command("abort", {}))
    shell.saving._saved(earlier, 0, None)
    await shell.step()
    await shell.step()
    assert not any(shell.pumped)
