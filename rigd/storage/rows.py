"""From a sample to the bytes that are stored. This runs within the sample, so it does little."""

import json
import math
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

from rigd.core.commands import Command
from rigd.core.core import Sample
from rigd.core.guards import Finding
from rigd.core.saved import Saved
from rigd.files import columns
from rigd.storage.block_table import Row
from rigd.storage.blocks import LEADING, Labels, extra_line, header


class Taken(NamedTuple):
    """One sample, with all that the core was given for it."""

    seq: int
    tick: int
    time: float
    sample: Sample
    commands: Sequence[Command]
    faults: Sequence[Finding]
    failures: Mapping[str, str]
    #: Whether a stop came between the previous sample and this one.
    stopped: bool
    #: A snapshot of the state after it, from which a replay can restart.
    state: Saved | None = None


@lru_cache(maxsize=1024)
def _layout(
    labels: Labels, terms: tuple[str, ...], fixed: int
) -> tuple[bytes, Callable[..., bytes]]:
    """A header, and the function that packs the numbers that go with it."""
    return header([*map(str, terms)], [labels]), struct.Struct(f"<{fixed + len(terms)}d").pack


def _extra(taken: Taken) -> bytes:
    given = [(c.verb, c.model_dump(exclude_unset=True, by_alias=True)) for c in taken.commands]
    parts = {"bad": taken.sample.bad, "commands": given, "faults": taken.faults}
    more = {"failures": taken.failures, "stopped": taken.stopped, "state": taken.state}
    extra = {key: value for key, value in (parts | more).items() if value}
    return extra_line(taken.seq, json.dumps(extra, default=repr))


class RowMaker:
    def __init__(self, data: Mapping[str, Any]) -> None:
        """`data` is that of the rig file."""
        self._sensors, self._staged = list(data["sensors"]), columns.staged(data)
        self._fixed = LEADING + len(columns.stored(data))
        self._key: object = None
        #: The bytes of the newest sample's numbers.
        self.width = 8 * self._fixed

    def row(self, taken: Taken, reasons: Mapping[str, Mapping[str, Any]]) -> Row:
        seq, tick, time, sample, commands, faults, failures, stopped, state = taken
        values, terms = sample.values, sample.terms
        held = (
            tuple([(n, r["code"], r.get("by", "")) for n, r in reasons.items()]) if reasons else ()
        )
        if (key := (sample.mode, sample.controller, sample.step, held, *terms)) != self._key:
            labels = Labels(str(sample.mode), sample.controller, sample.step, held)
            self._header, self._pack = _layout(labels, tuple(terms), self._fixed)
            self._key, self.width = key, 8 * (self._fixed + len(terms))
        if sample.bad:
            values = {name: values.get(name, math.nan) for name in self._sensors}
        numbers = [seq, tick, time, *values.values(), *sample.setpoints.values()]
        numbers += sample.outputs.values()
        if sample.contacts or self._staged:
            numbers += sample.contacts.values()
            numbers += [sample.raw.get(name, math.nan) for name in self._staged]
        numbers += sample.variables.values()
        try:
            packed = self._pack(*numbers, *terms.values())
        except struct.error:  # A controller from another package may show anything as a term.
            shown = (term if isinstance(term, Real) else math.nan for term in terms.values())
            packed = self._pack(*numbers, *shown)
        has_extra = commands or faults or failures or stopped or state or sample.bad
        return Row(self._header, _extra(taken) if has_extra else b"", packed)
