"""The record is removed, grows old, or nears the end of the disk. Nothing is lost in silence."""

import signal

from tests.truth import guest
from tests.truth.features.commands import in_touch, up
from tests.truth.features.restarts import end, start
from tests.truth.soak import action, check
from tests.truth.world import RIG


@action(0.7, up)
def remove_record(soak):
    """With its saved state, at times. That can be saved again only if the disk has room."""
    patterns = ["record.sqlite", "record.sqlite*"] + ["*"] * (not any(soak.disk.lately(8)))
    pattern = soak.dice.choice(patterns)
    soak.note(f"rm {pattern}")
    for path in soak.folder.glob(f"**/{RIG}/{pattern}"):
        path.unlink()
    removed = soak.notes["record removed"] = soak.clock.now
    soak.clock.wait(3)
    soak.new.results["removed"] = in_touch(soak, removed) and not any(soak.disk.lately(8))


@check
def removal_is_told(soak):
    told = any(message.body["type"] == "record" for message in soak.new.on("event"))
    if soak.new.results.get("removed") and not told:
        yield "the record is removed, and no event says so"


@action(0.7, lambda soak: up(soak) and not soak.notes.get("holidays"))
def holidays(soak):
    """Later exports must still have what came before."""
    soak.notes["holidays"] = True
    for _ in range(2):
        end(soak, signal.SIGTERM)
        soak.note("60 days pass")
        soak.clock.leap(60 * 86400)
        start(soak)
        soak.clock.wait(3)
        soak.judge()


def _disk_alarm(soak):
    return any(alarm["cause"].startswith("disk") for alarm in soak.last["state"]["alarms"])


@action(0.5, lambda soak: in_touch(soak, soak.clock.now) and not soak.disk.value)
def disk_runs_low(soak):
    """It has room for three days of this rig's samples at most, however well they compress."""
    soak.note("the disk has 7 MB left")
    soak.set_disk("filling")
    soak.clock.shared[guest.FREE_BYTES] = 7_000_000
    soak.new.results["unwarned"] = not soak.clock.wait(30, lambda: _disk_alarm(soak))


@check
def full_disk_is_foretold(soak):
    if soak.new.results.get("unwarned"):
        yield "the disk will be full within three days, and there is no alarm"
