"""Twenty minutes of two rigs at 20 Hz, with faults and retunes: nothing may grow."""

import contextlib
import random
import signal
import sys
import time
from collections import Counter

import numpy as np
import psutil

from benchmarks.common import Targets, megabytes, new_lab
from rigd import Client, RigdError
from tests.support.lab import Lab, Process, quick_heater

MINUTES = 20
#: The daemon itself, which on SIGUSR2 prints how many tasks and objects it has.
DAEMON = """
import asyncio, gc, signal
def count(*_):
    counts = len(asyncio.all_tasks()), len(gc.get_objects())
    print('{"tasks": %d, "objects": %d}' % counts, flush=True)
signal.signal(signal.SIGUSR2, count)
from rigd.cli import main
main()
"""


def disturb(
    lab: Lab, client: Client, plants: dict[str, Process], data: dict, chance: random.Random
) -> str:
    rig = data["name"]
    kind = chance.choices(
        ["retune", "set", "program", "stop", "freeze", "reboot", "broker"], [8, 8, 3, 2, 1, 1, 0.3]
    )[0]
    if kind == "retune":
        client.select(rig, chance.choice(["pid", "inverse"]))
        client.tune(rig, {"kc": chance.uniform(-0.1, 0.5)}, "pid", confirm_within=0.3)
    elif kind == "set":
        client.set(rig, {"temperature": chance.uniform(20, 65)})
    elif kind == "program":
        client.experiment(rig, "step", -0.2, 0.3)
    elif kind == "stop":
        client.stop(rig)
    elif kind == "freeze":
        plants[rig].send(signal.SIGSTOP)
        time.sleep(chance.uniform(0.1, 3))
        plants[rig].send(signal.SIGCONT)
    elif kind == "reboot":
        plants[rig].end(signal.SIGKILL)
        plants[rig] = lab.plant(data)
    else:
        lab.broker.end(signal.SIGKILL)
        lab.start_broker()
    return kind


def main() -> int:
    dog = {"io": {"watchdog": {"preset": "wago-750", "timeout": 2.0}}}
    rigs = [
        quick_heater(name=n, start="auto", devices=dog, record={"max_megabytes": 1}) for n in "ab"
    ]
    chance, done, rows = random.Random(0), Counter[str](), []
    with new_lab() as lab:
        plants = {data["name"]: lab.plant(data) for data in rigs}
        where = ("--broker", lab.url, "--state-dir", lab.state_dir)
        daemon = lab.start(sys.executable, "-c", DAEMON, "run", *map(lab.write, rigs), *where)
        process, client, began = psutil.Process(daemon.pid), lab.client(), time.monotonic()
        while time.monotonic() - began < 60 * MINUTES:
            data = chance.choice(rigs)
            try:
                client.reset(data["name"])
                client.mode(data["name"], "auto")
                done[disturb(lab, client, plants, data, chance)] += 1
            except RigdError as error:
                done[type(error).__name__] += 1
            time.sleep(0.4)
            with contextlib.suppress(IndexError):
                inside = daemon.lines(daemon.stdout[-200:])[-1]
                rows.append(
                    (
                        megabytes(daemon.pid),
                        process.num_fds(),
                        process.num_threads(),
                        *inside.values(),
                    )
                )
            if "starting" in daemon.stderr[:5000]:
                daemon.send(signal.SIGUSR2)
        errors = [line for line in daemon.lines() if line.get("type") in ("internal", "asyncio")]
    print(dict(done), *errors[:5], sep="\n")
    # Caches and windows fill in the first half. The last quarter is set beside the one before it.
    targets, (*_, early, late) = Targets(), (np.median(part, 0) for part in np.array_split(rows, 4))
    for index, (what, slack) in enumerate(
        {"MB": 0.5, "descriptors": 0, "threads": 0, "tasks": 0, "objects": 200}.items()
    ):
        text = f"{early[index]:.6g} in the third quarter, {late[index]:.6g} in the fourth"
        targets.show(what, text, "no growth", late[index] <= early[index] + slack)
    targets.show("errors of rigd's own in the log", str(len(errors)), "none", not errors)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
