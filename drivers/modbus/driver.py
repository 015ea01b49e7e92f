"""A Modbus device: reads in blocks, and writes that count only when they are confirmed."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from drivers.modbus import quirks
from drivers.modbus.blocks import (
    ModbusRequest,
    RegisterBlock,
    plan_reads,
    plan_writes,
    read_data,
    read_request,
    write_request,
)
from drivers.modbus.bus import Bus, Priority, Wanted
from drivers.modbus.errors import BUSY, DEVICE_FAILURE, ILLEGAL_FUNCTION, BusError, NoReply
from drivers.modbus.module import modules
from drivers.modbus.params import ModbusParams, check_device
from drivers.modbus.point import ORDERS, ModbusPoint
from drivers.modbus.watchdog import WatchdogFeeder
from drivers.protocol import Device, Probed
from drivers.stream.wire import WiredDriver
from rigd.spec.channel import Reading, missing

_WHOLE = [slice(0, None)]


class ModbusDriver(WiredDriver[Bus]):
    Params = ModbusParams
    Point = ModbusPoint
    opens_twice = True
    Wire = Bus
    inline = True
    check = staticmethod(check_device)
    emulate = staticmethod(modules)
    needs = staticmethod(quirks.needs)

    def __init__(self, device: Device, shared: dict[object, Any]) -> None:
        super().__init__(device, shared)
        params: ModbusParams = device.params
        self._params, self._unit = params, self._wire.join(params)
        # Each sample needs these, and a model's attributes are slow to reach.
        self._timeout, self._max_read = params.timeout, params.max_read
        self._mode, self._check_echo = params.write, params.check_echo
        self._on_change, self._read_back = params.write_on_change, params.read_back
        self._needs_set_up = bool(params.on_connect)
        self._reads = plan_reads(device.sensors, params.max_gap, params.max_read)
        together = params.write != "single" and not params.write_on_change
        self._writes = plan_writes(device.actuators, together)
        #: By table: whether the device wants FC 5 and 6, once it has said.
        self._single: dict[str, bool] = {}
        #: By block: the last data tried, and the last that the device is known to hold.
        self._tried: dict[RegisterBlock, bytes] = {}
        self._held: dict[RegisterBlock, tuple[bytes, int]] = {}
        self._write_count = 0
        self._watchdog: WatchdogFeeder | None = None
        if params.watchdog:
            self._watchdog = WatchdogFeeder(
                params.watchdog, self._read_word, self._write_word, self._dropped
            )
        #: The unit's lapses when the watchdog's status was last seen.
        self._inspected = 0

    @classmethod
    def claims(cls, device: Device) -> Iterator[tuple[str, str]]:
        params: ModbusParams = device.params
        unit = f"unit {params.unit_id} on {params.endpoint.wire}"
        for name, point in device.actuators.items():
            for address in range(point.address, point.address + point.width):
                yield f"actuators.{name}.io", f"{point.table} register {address} of {unit}"
        for address in params.watchdog.written if params.watchdog else ():
            yield f"devices.{device.name}.watchdog", f"holding register {address} of {unit}"

    @classmethod
    def beside(cls, device: Device) -> Device:
        return replace(device, params=device.params.model_copy(update={"watchdog": None}))

    @property
    def connection(self) -> object:
        return self._unit.restarts if self._needs_set_up else None

    async def set_up(self) -> None:
        for step in self._params.on_connect:
            data = (step.value % 65536).to_bytes(2)
            try:
                await self._store(step.table, step.address, data, _WHOLE)
            except BusError as error:
                raise type(error)(f"its on_connect fails: {error}", error.code) from None
        self._held.clear()

    def _ask(
        self, request: ModbusRequest, priority: Priority = Priority.NORMAL, wanted: Wanted = None
    ) -> Awaitable[bytes]:
        return self._wire.ask(self._unit, self._timeout, request, priority, wanted)

    async def _fetch(
        self, block: RegisterBlock, priority: Priority = Priority.NORMAL, wanted: Wanted = None
    ) -> bytes:
        parts = block.parts(self._max_read)
        return b"".join([read_data(p, await self._ask(p, priority, wanted)) for p in parts])

    async def _fetch_wide(self, block: RegisterBlock) -> bytes:
        """A value in several reads may be torn, so its highest register must not have changed."""
        at = block.channels[0][2].highest_byte // 2
        highest = read_request(block.table, block.address + at, 1)
        for _ in range(2):
            before = read_data(highest, await self._ask(highest))
            data = await self._fetch(block)
            if before == data[2 * at : 2 * at + 2] == read_data(highest, await self._ask(highest)):
                return data
        raise BusError("the value changes between the reads of its registers")

    async def fetch(self, found: dict[str, Reading], until: float, again: bool = False) -> None:
        """It stops at the first time-out, and reads that block last from then on."""
        errors: dict[RegisterBlock, BusError] = {}
        blocks, watchdog = self._reads, self._watchdog
        for block in blocks:
            try:
                if block.count > self._max_read:
                    data = await self._fetch_wide(block)
                else:
                    data = read_data(block.read, await self._ask(block.read))
            except NoReply as error:
                self._reads, unread = _last(block, blocks), blocks[blocks.index(block) :]
                errors |= dict.fromkeys(unread, error.with_traceback(None))
                break
            except BusError as error:
                errors[block] = error.with_traceback(None)
            else:
                for name, place, codec in block.channels:
                    found[name] = codec.decode(data[place])
        if watchdog and not again:
            refused = bool(errors) and any(e.code == DEVICE_FAILURE for e in errors.values())
            must_inspect = self._must_inspect(watchdog) or refused
            heard = not errors or len(errors) < len(blocks) or not self._unit.timeouts
            if must_inspect and heard and await self._had_expired(watchdog) and refused:
                await self.fetch(found, until, again=True)
                return
        if errors:
            _note_unread(found, errors)

    async def probe(self) -> dict[str, Probed]:
        probed: dict[str, Probed] = {}
        for block in self._reads:
            try:
                wide = block.count > self._max_read
                data = await (self._fetch_wide(block) if wide else self._fetch(block))
            except BusError as error:
                absent = Probed(missing(await self._explained(error)))
                probed |= {name: absent for name, _, _ in block.channels}
                continue
            for name, place, codec in block.channels:
                point, bits = self.device.sensors[name], data[place]
                others = {reading: order for order, reading in _by_order(point, bits)}
                others.pop(codec.unpack(bits), None)
                otherwise = {f'order = "{o}"': codec.scale(raw) for raw, o in others.items()}
                raw = f"{codec.unpack(bits):.10g} (0x{bits.hex().upper()})"
                probed[name] = Probed(codec.decode(bits), raw, otherwise, codec.unpack(bits))
        return probed

    async def _explained(self, error: BusError) -> str:
        if error.code == DEVICE_FAILURE and (watchdog := self._params.watchdog):
            with contextlib.suppress(BusError):
                if await self._read_word(watchdog.status_address) == watchdog.expired:
                    return "the module's watchdog has expired; `rigd safe` clears that"
        return str(error)

    async def store(self, values: Mapping[str, float], safe: bool) -> dict[str, str]:
        self._write_count += 1
        count, watchdog = self._write_count, self._watchdog

        def newest() -> bool:
            return count == self._write_count

        # Also before safe values: an expiry makes what the device is known to hold unknown.
        in_doubt = watchdog and (self._must_inspect(watchdog) or self.faults)
        if watchdog and in_doubt and not safe and (not_ready := await self._not_ready(watchdog)):
            failures = dict.fromkeys(self.device.actuators, not_ready)
            await asyncio.sleep(0)
            return failures
        errors = await self._write_blocks(values, safe, newest)
        if not errors:
            self._unit.turnaround = 0.0
            return {}
        if safe and any(isinstance(e, NoReply) or e.code == BUSY for e in errors.values()):
            self._unit.missed_safe(time.monotonic())
        refused = any(error.code == DEVICE_FAILURE for error in errors.values())
        if refused and watchdog and await self._had_expired(watchdog) and safe:
            errors = await self._write_blocks(values, safe, newest)
        await asyncio.sleep(0)  # A caller that repeats a write must let the bus reconnect.
        return {name: e.why for block, e in errors.items() for name, _, _ in block.channels}

    async def _write_blocks(
        self, values: Mapping[str, float], safe: bool, newest: Callable[[], bool]
    ) -> dict[RegisterBlock, BusError]:
        errors: dict[RegisterBlock, BusError] = {}
        no_reply, priority = None, Priority.NORMAL
        for block in self._writes:
            if no_reply and not safe:
                errors[block] = no_reply
                continue
            data = block.encode(values)
            if safe:
                priority = Priority.SAFE if self._tried.get(block) == data else Priority.URGENT
            self._tried[block], held = data, (data, self._unit.restarts)
            try:
                # Taken out first, so that a failure or a cancellation leaves nothing known.
                if not self._on_change or self._held.pop(block, None) != held:
                    await self._store(
                        block.table, block.address, data, block.places, priority, newest
                    )
                if self._read_back and await self._fetch(block, priority, newest) != data:
                    raise BusError("the value read back differs from the value written")
            except BusError as error:
                errors[block] = error.with_traceback(None)
                if isinstance(error, NoReply):
                    no_reply, self._writes = error, _last(block, self._writes)
            else:
                if self._on_change and newest():
                    self._held[block] = held
        return errors

    async def _store(
        self,
        table: str,
        address: int,
        data: bytes,
        places: list[slice],
        priority: Priority = Priority.NORMAL,
        wanted: Wanted = None,
    ) -> None:
        mode, echo = self._mode, self._check_echo
        single = self._single.get(table, len(data) == 2) if mode == "auto" else mode == "single"
        for second_try in (False, True):
            try:
                for place in places if single else _WHOLE:
                    at, part = address + place.start // 2, data[place]
                    request = write_request(table, at, part, single and len(part) == 2, echo)
                    await self._ask(request, priority, wanted)
            except BusError as error:
                if second_try or error.code != ILLEGAL_FUNCTION or mode != "auto":
                    raise
                single = not single
            else:
                if second_try:
                    self._single[table] = single
                return

    async def _read_word(self, address: int) -> int:
        return int.from_bytes((await self._ask(read_request("holding", address, 1)))[2:])

    async def _write_word(self, address: int, value: int) -> None:
        await self._store("holding", address, value.to_bytes(2), _WHOLE)

    def _dropped(self, reason: str | None) -> None:
        self._held.clear()
        if reason:
            self.faults.append(reason)

    def _must_inspect(self, watchdog: WatchdogFeeder) -> bool:
        return bool(watchdog.not_ready()) or self._inspected != self._unit.restarts

    async def _had_expired(self, watchdog: WatchdogFeeder) -> bool:
        restarts = self._unit.restarts
        try:
            status = await watchdog.inspect()
        except BusError:  # If it is not fed, it expires; `write` reports that.
            return False
        self._inspected = restarts
        return self._params.watchdog is not None and status == self._params.watchdog.expired

    async def _not_ready(self, watchdog: WatchdogFeeder) -> str | None:
        """Why no output may be energised, even after an attempt to arm the watchdog."""
        restarts = self._unit.restarts
        try:
            if self._inspected != restarts and not watchdog.not_ready():
                await watchdog.inspect()
            if watchdog.not_ready() and not self.faults:
                await watchdog.feed()
        except BusError as error:
            return watchdog.not_ready() or str(error)
        self._inspected = restarts
        return watchdog.not_ready() or next(iter(self.faults), None)

    def feed_is_due(self) -> bool:
        return self._watchdog is not None and self._watchdog.feed_is_due()

    async def feed(self) -> None:
        if self._watchdog and self.feed_is_due():
            with contextlib.suppress(BusError):  # `write` reports a watchdog that is not armed.
                await self._watchdog.feed()

    async def release(self) -> None:
        if self._watchdog:
            with contextlib.suppress(BusError):  # Left running, it only drops safe outputs.
                await self._watchdog.stop()


def _note_unread(found: dict[str, Reading], errors: Mapping[RegisterBlock, BusError]) -> None:
    """Raises `NoReply`, if that is among the errors."""
    no_reply = None
    for block, error in errors.items():
        found |= {name: missing(str(error)) for name, _, _ in block.channels}
        no_reply = error if isinstance(error, NoReply) else no_reply
    if no_reply:
        raise no_reply


def _last(block: RegisterBlock, blocks: list[RegisterBlock]) -> list[RegisterBlock]:
    return [*(other for other in blocks if other is not block), block]


def _by_order(point: ModbusPoint, bits: bytes) -> Iterator[tuple[str, float]]:
    codec = point.resolution()
    for order in () if point.type == "bool" else ORDERS if len(bits) > 2 else ("abcd", "badc"):
        if order != point.order:
            yield order, codec.unpack(bits, order)
