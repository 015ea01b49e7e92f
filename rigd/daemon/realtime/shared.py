"""What the drivers of a process share, such as a bus, and which rigs use each part."""

from collections import defaultdict
from typing import Any

from rigd.daemon.realtime.devices import Devices
from rigd.files.rig import Rig


class Shared(dict[object, Any]):
    def __init__(self) -> None:
        super().__init__()
        self._users: dict[object, set[str]] = defaultdict(set)
        self._touched: set[object] = set()

    def setdefault(self, key: object, default: Any = None) -> Any:
        self._touched.add(key)
        return super().setdefault(key, default)

    def get(self, key: object, default: Any = None) -> Any:
        self._touched.add(key)
        return super().get(key, default)

    def __getitem__(self, key: object) -> Any:
        self._touched.add(key)
        return super().__getitem__(key)

    def devices(self, rig: Rig, simulate: bool) -> Devices:
        """What only an earlier rig of that name used is made anew. Raises `FileError`."""
        before, self._touched = dict(self.items()), set()
        for key in [key for key, users in self._users.items() if users == {rig.name}]:
            self.pop(key, None)
        try:
            devices = Devices.of(rig, simulate, self)
        except BaseException:
            self.clear()
            self.update(before)
            raise
        for key, users in list(self._users.items()):
            users.discard(rig.name)
            if not users:
                del self._users[key]
        for key in self._touched:
            self._users[key].add(rig.name)
        return devices
