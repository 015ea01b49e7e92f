"""A sample, and what a controller may know beyond it: past samples and coming set-points."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from itertools import islice
from struct import Struct
from typing import NamedTuple

from simplant.linalg import Array as Array

Values = Mapping[str, float]


class Now(NamedTuple):
    """One sample. Every sensor in `Controller.reads` is good and finite."""

    sensors: Values
    setpoints: Values
    #: What is applied, from the previous sample.
    outputs: Values


class _Layout:
    """Packs the samples that have these channels."""

    def __init__(self, sensors: Values, setpoints: Values, outputs: Values) -> None:
        self.names = (*sensors, *setpoints, *outputs)
        self.sensors, self.outputs = {*sensors}, {*outputs}
        self.numbers = Struct(f"{len(self.names)}d")
        self._counts = len(sensors), len(setpoints), len(outputs)

    def unpack(self, packed: bytes) -> Now:
        items = zip(self.names, self.numbers.unpack(packed), strict=True)
        return Now._make([dict(islice(items, count)) for count in self._counts])


class Outlook:
    """The core fills it in."""

    def __init__(self) -> None:
        #: The samples before this one, in any mode, the oldest first. As dicts they would take ten
        #: times the memory, and the garbage collector would look through them all.
        self._samples: deque[bytes] = deque(maxlen=0)
        self._layouts: deque[_Layout] = deque(maxlen=0)
        self._layout = _Layout({}, {}, {})
        #: From a name and seconds from now to that set-point then; None if it is expected to stay.
        self.setpoint: Callable[[str, Array], Array | None] = lambda *_: None

    def remember(self, count: int) -> None:
        if count > (self._samples.maxlen or 0):
            self._samples, self._layouts = deque(self._samples, count), deque(self._layouts, count)

    def add(self, sensors: Values, setpoints: Values, outputs: Values) -> None:
        """A sample has ended. Only `sensors` may have other names than before."""
        if not self._samples.maxlen:
            return
        if (*sensors, *setpoints, *outputs) != self._layout.names:
            self._layout = _Layout(sensors, setpoints, outputs)
        pack = self._layout.numbers.pack
        self._samples.append(pack(*sensors.values(), *setpoints.values(), *outputs.values()))
        self._layouts.append(self._layout)

    def past(self, count: int, sensors: Collection[str], actuators: Collection[str]) -> list[Now]:
        """Up to so many samples, as far back as they have these channels."""
        found: list[Now] = []
        samples = zip(reversed(self._layouts), reversed(self._samples), strict=True)
        for layout, packed in islice(samples, count):
            if not (layout.sensors.issuperset(sensors) and layout.outputs.issuperset(actuators)):
                break
            found.append(layout.unpack(packed))
        return found[::-1]
