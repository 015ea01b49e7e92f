"""The daemon is ended, killed and started. Each start is told, and `online` means that it runs."""

import signal

from tests.truth import guest
from tests.truth.features.commands import in_touch, up
from tests.truth.soak import action, check


def down(soak):
    return not soak.daemon


@action(30, down, basic=True)
def start(soak):
    soak.note("rigd run")
    heard = len(soak.messages)
    soak.start_daemon()
    soak.clock.wait(4, lambda: [m for m in soak.messages[heard:] if m.topic == "telemetry"][1:])


@action(1, up)
def end(soak, number=None):
    number = number or soak.dice.choice((signal.SIGTERM, signal.SIGINT, signal.SIGKILL))
    soak.note(f"{number.name} to the daemon")
    soak.log[-1] += f" -> exit {soak.daemon.end(number).code}"


@action(4, up, basic=True)
def restart(soak, number=None):
    end(soak, number or soak.dice.choice((signal.SIGTERM, signal.SIGKILL)))
    soak.clock.wait(soak.dice.choice((0, 1, 2)))
    start(soak)


@action(15, down)
def safe(soak):
    soak.note("rigd safe")
    process = soak.launch("safe", soak.path, **soak.service).wait(30)
    soak.log[-1] += f" -> exit {process.code}"


@check
def lives(soak):
    """It ends within 2 s of a signal, and at no other time."""
    for process in soak.new.processes:
        if process in soak.daemons and not process.signal:
            yield f"the daemon has ended by itself, with {process.code}: {process.output[-300:]}"
    if soak.daemon and soak.daemon.signal:
        yield f"the daemon has outlived {soak.daemon.signal.name}"


@check
def no_busy_loop(soak):
    if soak.clock.shared[guest.SPINS]:
        yield "an event loop has run on and on without a wait"


@check
def online(soak):
    now = soak.clock.now
    if in_touch(soak, now) and not soak.notes.get("reloading", 0) > now - 3:
        if soak.last.get("status") != "online":
            yield f"the daemon runs, and its status is {soak.last.get('status')}"
        elif soak.last["meta"]["simulated"]:
            yield "the live rig is given as simulated"
        elif (time := soak.last["telemetry"]["time"]) < now - 3:
            yield f"its status is online, and its last sample was {soak.at(time)}"


@check
class start_is_told:
    """By an event that gives the mode before, if rigd knows it, and the mode after."""

    def __init__(self, soak):
        self._judged = 0

    def __call__(self, soak):
        for number, daemon in enumerate(soak.daemons[self._judged :], self._judged):
            began, until = daemon.began, daemon.ended or soak.clock.now
            if daemon.running and until < began + 3:
                return
            self._judged += 1
            if until < began + 1 or any(soak.broker.fault.during(began, until)):
                continue
            events = [message.body for message in soak.messages if message.topic == "event"]
            events = [each for each in events if each["type"] == "restart" and "after" in each]
            event = next((each for each in events if began <= each["time"] <= until), None)
            if not event:
                yield f"no event tells of the start {soak.at(began)}"
            elif number and event["before"] and _end_is_known(soak, number - 1):
                yield from _misstatements(soak, soak.daemons[number - 1].ended, event)


def _end_is_known(soak, number):
    """Whether the soak can know what that daemon has saved last."""
    daemon = soak.daemons[number]
    start, end = daemon.ended - 3, daemon.ended
    unheard = any(soak.broker.fault.during(start - 15, end)) or daemon.began > start
    unsaved = "full" in soak.disk.during(start, end)
    moved = soak.daemons[number + 1].words != daemon.words  # `rigd install` turns the rig off.
    return not (unheard or unsaved or moved or any(soak.shared_name.during(start, end)))


def _misstatements(soak, end, event):
    start = f"the start {soak.at(event['time'])}"
    if event["before"] not in soak.modes.during(end - 3, end):
        yield f"{start} is said to follow the mode {event['before']}"
    states = [m for m in soak.messages if m.topic == "state" and m.heard <= end]
    states = [m for m in states if "shutdown" not in m.body]
    late = sum(m.heard > end - 3 for m in states)
    if event.get("waited_for") not in [m.body["starting"] for m in states[-late - 1 :]]:
        yield f"{start} is said to follow a wait for {event.get('waited_for') or 'no mode'}"
