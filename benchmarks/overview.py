"""The dashboard's overview of 300 rigs at 10 Hz, in Chromium.

So many real rigs would leave no core for it. So one thread repeats a real daemon's messages under
300 names, and trips one of them now and then.
"""

import json
import sys
import threading
import time

import psutil

from benchmarks.common import Targets, megabytes, new_lab, spread
from benchmarks.packets import connect, packet
from benchmarks.scale import tanks_and_heaters
from tests.support.programs import wait_for
from tests.web.support import Dashboard, Visitor, chromium

RIGS, PERIOD, TRIPS = 300, 0.1, 5


class Repeater(threading.Thread):
    def __init__(self, port: int, real: dict[str, dict]) -> None:
        super().__init__(daemon=True)
        self._real, self._link = real, connect(port)
        self.names, self.tripped = [f"rig-{n:03}" for n in range(RIGS)], set[str]()
        self.ended = threading.Event()

    def run(self) -> None:
        real, start, told = self._real, time.monotonic(), set()
        trip = {"mode": "tripped", "trips": [{"cause": "stop", "message": "stopped"}]}
        retained = {key: json.dumps(real[key]) for key in ("meta", "state")} | {"status": "online"}
        for name in self.names:
            for topic, text in retained.items():
                self._link.sendall(packet(f"rigd/{name}/{topic}", text, retain=True))
        tick = 0
        while not self.ended.wait(start + (tick := tick + 1) * PERIOD - time.monotonic()):
            now, out = {"t": tick * PERIOD, "time": time.time()}, []
            for name in self.tripped - told:
                out.append(packet(f"rigd/{name}/state", json.dumps(real["state"] | trip), True))
                told.add(name)
            texts = [json.dumps(real["telemetry"] | now | {"mode": m}) for m in ("auto", "tripped")]
            out += [packet(f"rigd/{n}/telemetry", texts[n in told]) for n in self.names]
            health = json.dumps(real["health"] | {"time": now["time"]})
            out += [packet(f"rigd/{n}/health", health, True) for n in self.names[tick % 20 :: 20]]
            self._link.sendall(b"".join(out))
        self._link.close()


def main() -> int:
    targets = Targets()
    with new_lab() as lab:
        spy = lab.spy()
        lab.daemon(*tanks_and_heaters(1))
        wait_for(lambda: len(spy.all("telemetry", "rig-0")) > 5)
        real = {key: spy.last(key, "rig-0") for key in ("meta", "state", "health", "telemetry")}
    with new_lab() as lab, chromium() as browser:
        dashboard, repeater = Dashboard(lab), Repeater(lab.port, real)
        repeater.start()
        time.sleep(8)
        began, page = time.monotonic(), Visitor(browser).open(dashboard.url)
        page.wait_for_function(
            f"() => document.querySelectorAll('.rig .tag.auto').length == {RIGS}"
        )
        load, server, waits = time.monotonic() - began, psutil.Process(dashboard.process.pid), []
        server.cpu_percent()
        for name in repeater.names[: -TRIPS - 1 : -1]:
            time.sleep(2)
            began = time.monotonic()
            repeater.tripped.add(name)
            first = "document.querySelector('.rig h2').textContent"
            page.wait_for_function(f"() => {first} == '{name}'")
            waits.append(time.monotonic() - began)
        live = page.locator(".rig .tag.auto").count() + TRIPS
        cost = f"{server.cpu_percent():.0f} % of a core, {megabytes(server.pid):.0f} MB"
        if sys.argv[1:]:
            page.screenshot(path=sys.argv[1])
        repeater.ended.set()
        repeater.join()
    targets.show(f"{RIGS} rigs are shown after", f"{load:.2f} s", "within 2", load < 2)
    targets.show("a tripped one comes first after", f"{spread(waits)} s", "2", max(waits) < 2)
    targets.show("rigs that are live at the end", str(live), "all", live == RIGS)
    targets.show("the server", cost)
    return targets.missed


if __name__ == "__main__":
    sys.exit(main())
