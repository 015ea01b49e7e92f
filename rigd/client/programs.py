"""Follow a profile or an experiment to its end."""

from collections.abc import Iterator

from rigd.client.blocking import Client
from rigd.client.mirror import Message
from rigd.client.trace import Trace
from rigd.errors import RigdError

#: Samples without a program, after which its last event is taken as lost.
_GRACE = 20
_STATUSES = ("started", "finished", "aborted")


def follow_program(client: Client, rig: str, trace: Trace) -> Iterator[Message]:
    """Its samples. `trace` began before it did. Raises `RigdError` if it does not finish."""
    without = 0
    while without < _GRACE:
        news = [event for event in trace.events if event.get("status") in _STATUSES]
        started = max((i for i, e in enumerate(news) if e["status"] == "started"), default=None)
        if started is not None and (ends := news[started + 1 :]):
            if ends[0]["status"] == "finished":
                return
            trips = [event["message"] for event in trace.events if event["type"] == "trip"]
            raise RigdError(": ".join([ends[0]["message"], *trips[:1]]))
        sample = client.sample(rig)
        without = 0 if "progress" in sample else without + 1
        if not without:
            yield sample
    raise RigdError(f"it has ended unseen, as in a restart; see: rigd status {rig}")
