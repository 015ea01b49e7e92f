"""What the process asks of the kernel, as the kernel reports it; and when it collects garbage."""

import json
import platform
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from rigd.daemon.realtime import scheduling

PROBE = """
import json, os, pathlib, re, sys, threading
from rigd.daemon.realtime.scheduling import tune_process

def note():
    text = pathlib.Path("/proc/thread-self/sched").read_text()
    seen.append([int(re.search(r"se.slice *: *(\\d+)", text)[1]), os.nice(0)])

seen = []
os.nice(3)
note()
tune_process(mostly_idle=sys.argv[1] == "True")
note()
(thread := threading.Thread(target=note)).start()
thread.join()
print(json.dumps(seen))
"""


def kernel_tells_slices():
    report = Path("/proc/self/sched")
    version = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    return version >= (6, 12) and report.exists() and "se.slice" in report.read_text()


@pytest.mark.skipif(not kernel_tells_slices(), reason="needs Linux 6.12 or later")
@pytest.mark.parametrize("idle", [True, False])
def test_only_the_sampling_thread_of_an_idle_process_gets_short_slices(idle):
    said = subprocess.check_output([sys.executable, "-c", PROBE, str(idle)])
    (usual, nice), sampling, other = json.loads(said)
    assert sampling == [500_000 if idle else usual, nice]
    assert other == [usual, nice]


@pytest.mark.parametrize(("takes", "times"), [(0.002, [61, 122, 183, 244, 305]), (0.04, [61, 262])])
def test_a_long_full_collection_is_also_rare(monkeypatch, takes, times):
    now, collected = 0, []
    clock = SimpleNamespace(monotonic=lambda: now, thread_time=lambda: takes * len(collected))
    monkeypatch.setattr(scheduling, "time", clock)
    monkeypatch.setattr(scheduling, "gc", gc := Mock(get_count=lambda: (0, 0, 0)))
    collector = scheduling.Collector(rigs=1)
    gc.collect = lambda: collected.append(now)
    while (now := now + 1) < 310:
        collector.tidy()
    assert collected == times
