"""Where each message from the broker goes."""

from collections.abc import Callable

import aiomqtt

from drivers.rate_limit import RateLimit
from rigd.daemon.remote.command_queue import SUPERSEDED, CommandQueue
from rigd.daemon.remote.publisher import Publisher
from rigd.daemon.remote.queries import Queries
from rigd.daemon.remote.requests import LARGE_BYTES_PER_SECOND, ReturnAddress, read_request
from rigd.daemon.remote.stop_copies import StopCopies


class Inbox:
    """`instance` is what tells this daemon's `meta` from another's."""

    def __init__(
        self, publisher: Publisher, queue: CommandQueue, queries: Queries, instance: str
    ) -> None:
        self._publisher, self._queue, self._instance = publisher, queue, instance.encode()
        self._queries = queries
        self._bytes = RateLimit(LARGE_BYTES_PER_SECOND, 4 * LARGE_BYTES_PER_SECOND)
        self.stop_copies = StopCopies()
        #: Called when a stop waits in the queue.
        self.on_stop: Callable[[], None] = lambda: None
        #: Set once a namesake has been heard.
        self.rival: str | None = None

    def receive(self, message: aiomqtt.Message, on_stop_line: bool = False) -> None:
        topic, payload = message.topic.value.removeprefix(self._publisher.prefix), message.payload
        if topic == "query":
            if not message.retain:
                self._queries.receive(payload)
        elif topic not in ("meta", "status"):
            if not (message.retain and on_stop_line):
                self._command(topic.removeprefix("cmd").removeprefix("/"), message, on_stop_line)
        elif message.retain:
            return
        elif topic == "status":
            self._publisher.correct_status(payload)
        elif payload and self._instance not in payload:
            self.rival = (
                "another daemon has published under this rig's name, and takes the same commands; "
                "stop or rename one of them, then restart this one"
            )

    def _command(self, path: str, message: aiomqtt.Message, on_stop_line: bool) -> None:
        if path != "stop" and self._queue.swamped:
            return
        line, payload = self._publisher.line, message.payload
        # A stop that was just published counts, with retain or without. One from the store is old.
        retained = message.retain and (path != "stop" or bool(line and line.replaying))
        request = read_request(path, payload, retained, self._bytes)
        if request.name == "reset" and self.stop_copies.overtaken:
            request.refused = SUPERSEDED
        if path != "stop" or retained or self.stop_copies.is_first(on_stop_line, payload):
            self._queue.receive(request, _return_address(message))
        elif not on_stop_line:
            self._queue.stop(request)  # Unanswered: it came late, and undoes what was before it.
        if self._queue.stops:
            self.on_stop()


def _return_address(message: aiomqtt.Message) -> ReturnAddress | None:
    topic = getattr(message.properties, "ResponseTopic", None)
    return topic and ReturnAddress(topic, getattr(message.properties, "CorrelationData", None))
