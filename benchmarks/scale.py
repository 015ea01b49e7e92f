"""Many simulated rigs at 10 Hz in one process, with MQTT and recording; and what one rig costs."""

import sys
import time

import psutil

from benchmarks.common import Targets, listen, megabytes, new_lab
from tests.support.lab import shipped
from tests.support.programs import free_port, wait_for

SECONDS = 40


def many(count: int, seconds: float = SECONDS, **where: object) -> tuple[float, float, float, int]:
    """The share of samples missed in %, CPU time per sample in µs, memory, and records dropped."""
    rigs = [
        shipped(("water-heater", "pressure-tank")[n % 2], name=f"rig-{n}", period=0.1, start="auto")
        for n in range(count)
    ]
    for rig in rigs:
        del rig["controllers"]["mpc"]  # It is not selected, and the first release lacks it.
    with new_lab() as lab:
        listener, daemon = listen(lab, "rigd/+/telemetry"), lab.launch(*rigs, **where)
        wait_for(lambda: listener.stdout, 60)
        time.sleep(3)
        process, client = psutil.Process(daemon.pid), lab.client()
        began, used = time.monotonic(), sum(process.cpu_times()[:2])
        psutil.cpu_times_percent()
        time.sleep(seconds)
        cost = (sum(process.cpu_times()[:2]) - used) / (time.monotonic() - began) / count / 10
        print(f"(a hypervisor withheld {psutil.cpu_times_percent().steal} % of the CPU time)")
        assert all(client.state(rig["name"])["mode"] == "auto" for rig in rigs)
        health = [client.health(rig["name"]) for rig in rigs]
        missed, taken = (sum(h[key] for h in health) for key in ("missed", "samples"))
        dropped = sum(h["dropped"]["records"] + h["dropped"]["messages"] for h in health)
        return 100 * missed / (missed + taken), 1e6 * cost, megabytes(daemon.pid), dropped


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


def main() -> int:
    targets, costs = Targets(), []
    both_rigs(targets)
    for count in (10, 30, 100):
        missed, cost, memory, dropped = many(count)
        costs.append(cost)
        text = f"{missed:.3f} % missed, {cost:.0f} µs a sample, {memory:.0f} MB, {dropped} dropped"
        targets.show(f"{count} rigs at 10 Hz", text, "under 0.1 %", missed < 0.1 and not dropped)
    ratio = costs[-1] / costs[0]
    targets.show("cost per rig, 100 beside 10", f"{ratio:.2f} times", "at most 1.2", ratio <= 1.2)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
