"""Many rigs at 10 Hz, with MQTT and recording: simulated, and over Modbus TCP."""

import argparse
import os
import statistics
import sys
import time
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.common import Targets, megabytes, new_lab
from tests.support.lab import Lab, shipped
from tests.support.programs import free_port, need, wait_for

SECONDS = 20


class Load(NamedTuple):
    #: Samples that were missed or had a bad reading or write: in %, from the start.
    missed: float
    #: µs of CPU time per sample that was taken: the daemons', and the broker's.
    cost: float
    broker_cost: float
    #: The median lateness of a sample, in ms.
    late: float
    megabytes: float
    dropped: int
    #: Rigs that are not in auto at the end.
    stopped: int

    def __str__(self) -> str:
        return (
            f"{self.missed:.3f} % missed or bad, {self.cost:.0f} µs a sample and "
            f"{self.broker_cost:.0f} in the broker, {self.late:.1f} ms late, "
            f"{self.megabytes:.0f} MB, {self.dropped} dropped"
        )

    @property
    def holds(self) -> bool:
        return self.missed < 0.1 and not (self.dropped or self.stopped)


def tanks_and_heaters(count: int, **changes: object) -> list[dict]:
    keys = {"period": 0.1, "start": "auto"} | changes
    kinds = ("water-heater", "pressure-tank")
    return [shipped(kinds[n % 2], name=f"rig-{n}", **keys) for n in range(count)]


def heaters_over_modbus(lab: Lab, count: int) -> list[dict]:
    """The shipped heater, each with a module of its own. One process plays all the modules."""
    modules = lab.start(sys.executable, "-m", "benchmarks.peers", "heaters", count)
    (ports,) = wait_for(lambda: modules.lines(modules.stdout), what=lambda: modules.stderr)
    return [
        shipped(
            "water-heater",
            name=f"rig-{n}",
            period=0.1,
            start="auto",
            devices={"io": {"url": f"tcp://127.0.0.1:{port}", "watchdog": None}},
        )
        for n, port in enumerate(ports["ports"])
    ]


class Counters(NamedTuple):
    time: float
    health: list[dict]
    #: Seconds of CPU time: the daemons', and the broker's.
    cpu: np.ndarray


class Fleet:
    """Running rigs, with a subscriber to their telemetry. `options` go to `Lab.launch`."""

    def __init__(self, lab: Lab, rigs: list[dict], processes: int = 1, **options: object) -> None:
        self._lab, self._names = lab, [rig["name"] for rig in rigs]
        to = ("-h", "127.0.0.1", "-p", lab.port)
        lab.start(need("mosquitto_sub"), *to, "-t", "rigd/+/telemetry", "-F", "")
        self._reports = lab.spy("rigd/+/health")
        self.daemons = [lab.launch(*rigs[n::processes], **options) for n in range(processes)]

    def wait_until_running(self) -> None:
        def all_report() -> bool:
            return len({m.topic for m in self._reports.messages[-5000:]}) == len(self._names)

        wait_for(all_report, 180, what=lambda: self.daemons[0].stderr[-2000:])
        time.sleep(3)

    def _processes(self) -> list[psutil.Process]:
        """The daemons, and those that write their records."""
        daemons = [psutil.Process(daemon.pid) for daemon in self.daemons]
        return daemons + [child for daemon in daemons for child in daemon.children()]

    def read(self) -> Counters:
        groups = self._processes(), [psutil.Process(self._lab.broker.pid)]
        cpu = [sum(sum(process.cpu_times()[:2]) for process in group) for group in groups]
        now = time.monotonic()
        return Counters(now, [self._reports.last("health", n) for n in self._names], np.array(cpu))

    def load(self, first: Counters, last: Counters) -> Load:
        client, pairs = self._lab.client(), zip(first.health, last.health, strict=True)
        stopped = [s for name in self._names if (s := client.state(name))["mode"] != "auto"]
        if stopped:
            print(f"{len(stopped)} rigs have left auto; the first by {stopped[0]['trips']}")
        rate = sum((b["samples"] - a["samples"]) / (b["time"] - a["time"] or 1) for a, b in pairs)
        cores = (last.cpu - first.cpu) / (last.time - first.time)
        missed, bad, taken = (
            sum(h[key] for h in last.health) for key in ("missed", "io_errors", "samples")
        )
        return Load(
            100 * (missed + bad) / (missed + taken),
            *(1e6 * cores / rate),
            statistics.median(h["late_ms"]["p50"] for h in last.health),
            sum(megabytes(process.pid) for process in self._processes()),
            sum(h["dropped"]["records"] + h["dropped"]["messages"] for h in last.health),
            len(stopped),
        )


def measure(fleets: list[Fleet], seconds: float) -> list[Load]:
    """Of all, over the same time."""
    first = [fleet.read() for fleet in fleets]
    time.sleep(seconds)
    last = [fleet.read() for fleet in fleets]
    return [fleet.load(a, b) for fleet, a, b in zip(fleets, first, last, strict=True)]


def many(targets: Targets, count: int, processes: int = 1, kind: str = "simulated") -> Load:
    with new_lab() as lab:
        if kind == "modbus":
            rigs = heaters_over_modbus(lab, count)
        else:
            rigs = tanks_and_heaters(count, **{"controller": "pid"} if kind == "pid" else {})
        fleet = Fleet(lab, rigs, processes, sim=kind != "modbus")
        fleet.wait_until_running()
        psutil.cpu_times_percent()
        (load,) = measure([fleet], SECONDS)
    print(f"(a hypervisor withheld {psutil.cpu_times_percent().steal} % of the CPU time)")
    where = f", in {processes} processes" * (processes > 1)
    targets.show(f"{count} rigs at 10 Hz, {kind}{where}", str(load), "under 0.1 %", load.holds)
    return load


def both_rigs(targets: Targets) -> None:
    rigs = [
        shipped(name, start="auto", devices={"io": {"url": f"tcp://127.0.0.1:{free_port()}"}})
        for name in ("pressure-tank", "water-heater")
    ]
    with new_lab() as lab:
        for data in rigs:
            lab.plant(data | {"plant": {"noise": 0.01}})
        spy, daemon, client = lab.spy(), lab.daemon(*rigs, sim=False), lab.client()
        client.tune("water-heater", {"tau": 8})
        worker = sum(megabytes(child.pid) for child in psutil.Process(daemon.pid).children())
        wait_for(lambda: len(spy.all("telemetry", "water-heater")) > 15)
        memory = megabytes(daemon.pid)
        targets.show("both rigs over Modbus", f"{memory:.0f} MB", "under 100", memory < 100)
        targets.show("  the rehearsals' process, while it exists", f"{worker:.0f} MB")
        for data in rigs:
            sizes = {
                m.topic.split("/")[-1]: len(m.payload)
                for m in spy.messages
                if data["name"] in m.topic
            }
            text = ", ".join(
                f"{topic} {sizes[topic]}" for topic in ("telemetry", "health", "state", "meta")
            )
            targets.show(f"  {data['name']}, bytes per message", text)


def everything(targets: Targets) -> None:
    both_rigs(targets)
    sizes = {count: many(targets, count).megabytes for count in (10, 100, 200, 300)}
    each = [(sizes[b] - sizes[a]) / (b - a) for a, b in ((10, 100), (100, 300))]
    text = f"{each[0]:.2f} MB up to 100, and {each[1]:.2f} from there"
    targets.show("memory for each further rig", text, "linear", each[1] < 1.2 * each[0])
    many(targets, 300, kind="pid")
    for count in (100, 200):
        many(targets, count, kind="modbus")
    cores = min(os.cpu_count() or 1, 4)
    many(targets, 250 * cores, cores)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, help="of rigs; by default, a whole series")
    parser.add_argument("--kind", choices=("simulated", "pid", "modbus"), default="simulated")
    parser.add_argument("--processes", type=int, default=1)
    options, targets = parser.parse_args(), Targets()
    for count in options.counts:
        many(targets, count, options.processes, options.kind)
    if not options.counts:
        everything(targets)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
