"""A TCP relay on loopback that can lose one side of its connections, as NAT or Wi-Fi does."""

import contextlib
import select
import socket
import threading

from tests.support.programs import free_port


class Relay:
    def __init__(self, target):
        self.port, self._target, self.accepted = free_port(), target, 0
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._pairs, self._forgotten, self._lock = [], [], threading.Lock()
        self._open = True
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def _work(self):
        while self._open:
            with self._lock:
                others = {a: b for pair in self._pairs for a, b in (pair, pair[::-1])}
                for end in select.select([self._listener, *others], [], [], 0)[0]:
                    with contextlib.suppress(OSError):
                        self._accept() if end is self._listener else self._pass(end, others[end])
            with contextlib.suppress(ValueError, OSError):
                select.select([self._listener, *others], [], [], 0.02)

    def _accept(self):
        near = self._listener.accept()[0]
        self._pairs.append((near, socket.create_connection(("127.0.0.1", self._target))))
        self.accepted += 1

    def _pass(self, end, other):
        with contextlib.suppress(ConnectionError):
            if data := end.recv(65536):
                other.sendall(data)
                return
        self._pairs = [pair for pair in self._pairs if end not in pair]
        end.close(), other.close()

    def drop_clients(self):
        """The target is told nothing, until `close_forgotten`."""
        with self._lock:
            for near, far in self._pairs:
                near.close()
                self._forgotten.append(far)
            self._pairs = []

    def close_forgotten(self):
        while self._forgotten:
            self._forgotten.pop().close()

    def close(self):
        self._open = False
        self._thread.join()
        self.drop_clients()
        self.close_forgotten()
        self._listener.close()
