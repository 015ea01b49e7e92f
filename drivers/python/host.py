"""The child process: it makes the user's object, and carries out one call at a time.

It is run as a script, perhaps by an older interpreter, and so imports nothing of rigd's. Requests
and answers are lines of JSON on the socket whose descriptor is its first argument.
"""

from __future__ import annotations

import contextlib
import fcntl
import importlib
import inspect
import json
import os
import socket
import sys
import termios
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

_LONGEST_TEXT = 4096
#: A device that sends unprompted is never quiet.
_MOST_WAITS = 4


class _Misspelt(AttributeError):
    """The object has no such member, so no call has reached the device."""


class _LibraryLoop:
    """One event loop for all of a library's coroutines, since its connections belong to one.

    Plain calls run outside it: a blocking library may run a loop of its own. It is made only for a
    library that uses asyncio, whose import would be most of the cost of each restart.
    """

    def __init__(self) -> None:
        self._loop: AbstractEventLoop | None = None
        self._used = False

    def _own_loop(self) -> AbstractEventLoop:
        """The thread's, to which the library may have bound something while it was imported."""
        if self._loop is None:
            import asyncio

            with contextlib.suppress(RuntimeError):
                self._loop = asyncio.get_event_loop()
            if self._loop is None or self._loop.is_running() or self._loop.is_closed():
                self._loop = asyncio.new_event_loop()
                asyncio.set_event_loop(self._loop)
        return self._loop

    def call(self, function: Callable[[], Any]) -> Any:
        """Its result, once that is there."""

        async def inside() -> Any:
            return [function()]

        if "asyncio" in sys.modules:
            self._own_loop()
        try:
            result = function()
        except RuntimeError as error:
            if "no current event loop" in str(error) and self._loop is None:
                self._own_loop()
                return self.call(function)
            if "no running event loop" not in str(error):
                raise
            (result,) = self._run(inside())
        while inspect.isawaitable(result):
            result = self._run(result)
        futures = sys.modules.get("concurrent.futures")
        return result.result() if futures and isinstance(result, futures.Future) else result

    def _run(self, awaitable: Any) -> Any:
        self._used = True
        return self._own_loop().run_until_complete(awaitable)

    def idle(self, wire: socket.socket) -> None:
        """Let the library's own tasks run until the next request comes."""
        if self._used:
            import asyncio

            loop, request = self._own_loop(), asyncio.Event()
            loop.add_reader(wire, request.set)
            self._run(request.wait())
            loop.remove_reader(wire)


def _member(owner: Any, name: str) -> Any:
    if isinstance(owner, Mapping) and name in owner:
        return owner[name]
    try:
        return owner[int(name)] if name.isdigit() else getattr(owner, name)
    except AttributeError as error:
        if hasattr(type(owner), name) or hasattr(type(owner), "__getattr__"):
            raise
        raise _Misspelt(error) from None


def _plain(value: Any) -> float | str:
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if isinstance(value, str):
        if len(value) > _LONGEST_TEXT:
            raise ValueError(f"it gives a text of over {_LONGEST_TEXT} characters")
        return value
    try:
        return float(getattr(value, "magnitude", value))
    except TypeError:
        kind = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"it gives {kind}, which is no number; see `field`") from None


def _described(error: BaseException) -> str:
    kind = "AttributeError" if isinstance(error, _Misspelt) else type(error).__name__
    return f"{kind}: {error}"[:_LONGEST_TEXT]


def _part(result: Any, field: int | str | None) -> dict[str, object]:
    """A text is passed on whole."""
    try:
        if field is not None and not isinstance(result, (str, bytes)):
            result = result[field - 1] if isinstance(field, int) else _member(result, field)
        return {"value": _plain(result)}
    except Exception as error:
        return {"error": _described(error)}


def _is_port(fd: int) -> bool:
    """Whether it is a serial port or a network connection."""
    if os.readlink(f"/proc/self/fd/{fd}").startswith("socket:"):  # noqa: PTH115
        with socket.socket(fileno=os.dup(fd)) as link:
            return link.family != socket.AF_UNIX
    return os.isatty(fd)


def _unread() -> list[int]:
    """How many bytes wait on each of the library's ports."""
    counts = []
    with contextlib.suppress(FileNotFoundError):  # Only Linux lists them there.
        for fd in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
            with contextlib.suppress(OSError):
                if fd > 2 and _is_port(fd):
                    count = fcntl.ioctl(fd, termios.FIONREAD, bytes(4))
                    counts.append(int.from_bytes(count, sys.byteorder))
    return counts


def _more_comes(wait: float) -> bool:
    """Whether a port gets more than the library has read. If so, wait for the rest of it too."""
    seen = 0
    for _ in range(_MOST_WAITS if _unread() else 0):
        time.sleep(wait)
        before, seen = seen, sum(_unread())
        if seen == before:
            break
    return seen > 0


class _ObjectHost:
    def __init__(self) -> None:
        self.loop = _LibraryLoop()
        #: Kept, since a resource manager that is collected closes its resources.
        self._made: Any = None
        self._device: Any = None

    def answer(self, request: dict[str, Any]) -> dict[str, object]:
        try:
            if request["do"] == "listen":
                return {"more": _more_comes(request["wait"])}
            if request["do"] == "get":
                result = self._get(self._device, request)
                if request["fields"] and isinstance(result, (str, bytes)) and not result.strip():
                    raise TimeoutError("its reply is empty")  # That is how pyserial times out.
                return {"parts": [_part(result, field) for field in request["fields"]]}
            (self._make if request["do"] == "make" else self._set)(request)
        except (SystemExit, KeyboardInterrupt):
            raise
        except BaseException as error:  # A cancelled coroutine raises no `Exception`.
            return {
                "error": _described(error),
                "refused": isinstance(error, (ValueError, TypeError, AttributeError, LookupError)),
                "kinds": [kind.__name__ for kind in type(error).__mro__],
                "untouched": isinstance(error, _Misspelt),
            }
        return {}

    def _make(self, request: dict[str, Any]) -> None:
        sys.path[:0] = request["path"]
        module, _, name = request["name"].partition(":")
        library = self.loop.call(lambda: importlib.import_module(module))
        factory = _member(*self._owner(library, name))
        self._made = self._call(factory, request["args"])
        self._device = self._get(self._made, request["via"]) if request["via"] else self._made

    def _value(self, owner: Any, name: str) -> Any:
        return self.loop.call(lambda: _member(owner, name))

    def _owner(self, device: Any, path: str) -> tuple[Any, str]:
        *way, name = path.split(".")
        for step in way:
            device = self._value(device, step)
        return device, name

    def _call(self, function: Any, given: Any) -> Any:
        return self.loop.call(
            lambda: function(**given) if isinstance(given, dict) else function(*given)
        )

    def _get(self, device: Any, request: dict[str, Any]) -> Any:
        owner, name = self._owner(device, request["name"])
        # A late reply outlasts its object on a serial port, and PyVISA's `query` does not flush.
        unread = getattr(owner, "bytes_in_buffer", 0) if name.startswith("query") else 0
        if unread:
            owner.read_bytes(unread)
        member = self._value(owner, name)
        return (
            self._call(member, request["args"]) if callable(member) or request["args"] else member
        )

    def _set(self, request: dict[str, Any]) -> None:
        """A property is not read to find out what it is, and a misspelt name is never made."""
        (owner, name), given = self._owner(self._device, request["name"]), request["args"]
        declared = inspect.getattr_static(owner, name, None)
        member = None if inspect.isdatadescriptor(declared) else _member(owner, name)
        if callable(member):
            result = self._call(member, given)
            if inspect.isgenerator(result) or inspect.isasyncgen(result):
                raise TypeError(f"{name} is a generator, so a call alone sets nothing")
        elif not isinstance(given, list) or len(given) != 1:
            raise TypeError(f"{name} is no method, so it takes no `args`")
        elif isinstance(declared, property) and inspect.iscoroutinefunction(declared.fset):
            self._call(declared.fset, [owner, *given])
        elif name.isdigit() or isinstance(owner, Mapping):
            owner[name if isinstance(owner, Mapping) and name in owner else int(name)] = given[0]
        else:
            self._call(setattr, [owner, name, *given])


def main() -> None:
    here = os.path.dirname(__file__)  # noqa: PTH120
    sys.path.insert(0, here)
    importlib.import_module("reaper").fork_worker(int(sys.argv[2]), int(sys.argv[1]))
    del sys.modules["reaper"]  # The user's modules may have any name.
    sys.path = [path for path in sys.path if path != here]
    wire = socket.socket(fileno=int(sys.argv[1]))
    wire.set_inheritable(False)
    host = _ObjectHost()
    for line in wire.makefile("rb"):
        wire.sendall(json.dumps(host.answer(json.loads(line))).encode() + b"\n")
        host.loop.idle(wire)
    os._exit(0)


if __name__ == "__main__":
    main()
