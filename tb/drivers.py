"""One driver for each way into a core. All of them idle and push back at random, from a fixed seed."""

from __future__ import annotations

import itertools
import logging
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from cocotb.triggers import ClockCycles, FallingEdge, RisingEdge, Timer
from cocotbext.axi import (
    AxiLiteBus,
    AxiLiteMaster,
    AxiStreamBus,
    AxiStreamFrame,
    AxiStreamSink,
    AxiStreamSource,
)

from optigate.hdl.bus import spi, spi_exchange, words
from optigate.hdl.bus.words import BusRegister
from optigate.hdl.interface import Interface, pack, unpack

from .vectors import Case, Outcome

PERIOD_NS = 10  # Of the core's clock.


class Unknown(Exception):
    """A signal held X or Z, or changed when it should have held."""


def read(signal: Any) -> int:
    text = str(signal.value)
    if text.strip("01"):
        raise Unknown(f"{signal._name} is {text.upper()}")
    return int(text, 2)


def pauses(seed: int) -> Iterator[bool]:
    chance = random.Random(seed)
    return (chance.random() < 0.3 for _ in itertools.count())


class Driver:
    """The bare core's ports. `core` is the core's instance, wherever it lies under `dut`."""

    cycles_per_word = 100  # More than moving a word of data can take.

    def __init__(self, dut: Any, interface: Interface) -> None:
        self.dut = dut
        self.interface = interface
        self.chance = random.Random(0)
        self.connect()

    def connect(self) -> None:
        self.clock = self.dut.clk
        self.core = self.dut
        for name in ("start", "warm", "step_limit", "threshold", *(vector.port for vector in self.interface.inputs)):
            self.dut[name].value = 0

    def hold_reset(self, held: bool) -> None:
        self.dut.rst.value = int(held)

    async def idle(self) -> None:
        for _ in range(self.chance.choice((0, 0, 1, 4))):
            await RisingEdge(self.clock)

    async def solve(self, case: Case) -> Outcome:
        dut = self.dut
        packed = pack(self.interface.inputs, case.inputs)
        await self.idle()
        for vector in self.interface.inputs:
            dut[vector.port].value = packed & (1 << vector.bits) - 1
            packed >>= vector.bits
        dut.start.value = 1
        dut.warm.value = case.warm
        dut.step_limit.value = case.step_limit
        dut.threshold.value = case.threshold
        await RisingEdge(self.clock)
        # The core must have taken its inputs by now, and must ignore a start while it is busy.
        for name in ("warm", "step_limit", "threshold", *(vector.port for vector in self.interface.inputs)):
            dut[name].value = self.chance.getrandbits(len(dut[name]))
        await ClockCycles(self.clock, 2)
        dut.start.value = 0
        await RisingEdge(dut.done)
        await RisingEdge(self.clock)
        await self.idle()
        answer = [code for vector in self.interface.outputs for code in vector.unpack(read(dut[vector.port]))]
        return Outcome(status=read(dut.status), steps=read(dut.steps), answer=answer)


class StreamDriver(Driver):
    """The `sample` and `result` streams of a tracking core."""

    def connect(self) -> None:
        self.clock = self.dut.clk
        self.core = None if self.interface.interleave else self.dut.core
        self.dut.sample_valid.value = self.dut.sample_payload.value = self.dut.result_ready.value = 0

    async def send(self, payload: int) -> None:
        self.dut.sample_payload.value = payload
        self.dut.sample_valid.value = 1
        await RisingEdge(self.clock)
        while not read(self.dut.sample_ready):
            await RisingEdge(self.clock)
        self.dut.sample_payload.value = self.chance.getrandbits(len(self.dut.sample_payload))
        self.dut.sample_valid.value = 0

    async def solve(self, case: Case) -> Outcome:
        dut = self.dut
        outputs = self.interface.outputs
        await self.idle()
        await self.send(pack(self.interface.inputs, case.inputs))
        dut.result_ready.value = eager = self.chance.random() < 0.5
        await RisingEdge(dut.result_valid)
        if not eager:
            await ClockCycles(self.clock, self.chance.randint(1, 5))
            dut.result_ready.value = 1
        await RisingEdge(self.clock)
        payload = read(dut.result_payload) if read(dut.result_valid) else -1
        dut.result_ready.value = 0
        return Outcome(status=payload >> sum(v.bits for v in outputs) & 7, steps=1, answer=unpack(outputs, payload))


class _AxiDriver(Driver):
    def connect(self) -> None:
        self.clock = self.dut.aclk
        self.core = self.dut.core
        logging.getLogger(f"cocotb.{self.dut._name}").setLevel(logging.WARNING)
        self.channels: list[Any] = []

    def hold_reset(self, held: bool) -> None:
        self.dut.aresetn.value = int(not held)

    def stall(self, active: bool) -> None:
        """Pausing costs a Python call per cycle, so it is off while the core works."""
        for channel in self.channels:
            channel.set_pause_generator(pauses(self.chance.getrandbits(32)) if active else None)
            channel.pause = False


class _RegisterDriver(Driver, ABC):
    """Solves through the register map, and waits for the interrupt."""

    @abstractmethod
    async def write_words(self, address: int, values: Sequence[int]) -> None: ...

    @abstractmethod
    async def read_words(self, address: int, count: int) -> list[int]: ...

    async def interrupt(self) -> None:
        if not read(self.dut.irq):
            await RisingEdge(self.dut.irq)

    async def solve(self, case: Case) -> Outcome:
        interface = self.interface
        if interface.inputs:
            await self.write_words(words.DATA, words.to_words(interface.inputs, case.inputs.tolist()))
        await self.write_words(BusRegister.STEP_LIMIT, [case.step_limit, case.threshold, 1, 1])
        await self.write_words(BusRegister.CONTROL, [words.START | words.WARM * case.warm])
        await self.interrupt()
        status, steps = await self.read_words(BusRegister.STATUS, 2)
        first_output = words.address_of(interface, interface.outputs[0])
        data = await self.read_words(first_output, words.word_count(interface.outputs))
        sound = status & words.DONE and await self.read_words(BusRegister.HASH, 1) == [interface.digest]
        return Outcome(
            status=status >> words.STATUS_SHIFT if sound else -1,
            steps=steps,
            answer=words.from_words(interface.outputs, data),
        )


class AxiLiteDriver(_AxiDriver, _RegisterDriver):
    def connect(self) -> None:
        super().connect()
        self.bus = AxiLiteMaster(AxiLiteBus.from_prefix(self.dut, "s_axi"), self.clock, self.dut.aresetn, False)
        writes = self.bus.write_if
        reads = self.bus.read_if
        self.channels = [writes.aw_channel, writes.w_channel, writes.b_channel, reads.ar_channel, reads.r_channel]
        self.stall(True)

    async def write_words(self, address: int, values: Sequence[int]) -> None:
        await self.bus.write_dwords(address, values)

    async def read_words(self, address: int, count: int) -> list[int]:
        return list(await self.bus.read_dwords(address, count))

    async def interrupt(self) -> None:
        self.stall(False)
        await super().interrupt()
        self.stall(True)


class WishboneDriver(_RegisterDriver):
    """A classic controller, which may hold its request from one access to the next."""

    def connect(self) -> None:
        self.clock = self.dut.clk
        self.core = self.dut.core
        for name in ("cyc", "stb", "we", "adr", "sel", "dat_w"):
            self.dut[f"wb_{name}"].value = 0

    async def access(self, address: int, value: int | None = None, select: int = 0b1111) -> int:
        """Write `value`, or without one read."""
        dut = self.dut
        dut.wb_cyc.value = self.chance.getrandbits(1)
        await self.idle()
        dut.wb_adr.value = address // words.WORD_BYTES
        dut.wb_we.value = value is not None
        dut.wb_dat_w.value = self.chance.getrandbits(words.WORD_BITS) if value is None else value
        dut.wb_sel.value = select
        dut.wb_cyc.value = dut.wb_stb.value = 1
        await RisingEdge(self.clock)
        while not read(dut.wb_ack):
            await RisingEdge(self.clock)
        dut.wb_cyc.value = dut.wb_stb.value = 0
        return read(dut.wb_dat_r)

    async def write_words(self, address: int, values: Sequence[int]) -> None:
        for index, value in enumerate(values):
            await self.access(address + index * words.WORD_BYTES, value)

    async def read_words(self, address: int, count: int) -> list[int]:
        return [await self.access(address + index * words.WORD_BYTES) for index in range(count)]


class SpiDriver(_RegisterDriver):
    """A controller in mode 0 or 3, whose clock is often nearly the fastest allowed and drifts against the core's.

    It reads MISO as SCK rises and again just before it falls, and takes a change between the two for an unknown bit.
    The first release's port is read only as SCK rises. Every second solve is an exchange, if the port has that.
    """

    cycles_per_word = 1000

    def connect(self) -> None:
        self.clock = self.dut.clk
        self.core = self.dut.core
        self.dut.spi_sck.value = self.dut.spi_mosi.value = 0
        self.dut.spi_cs_n.value = 1
        self._exchanges = itertools.cycle([False, self.interface.spi_exchange])
        self._half_period_ns = self._idle_level = 0

    def hold_reset(self, held: bool) -> None:
        super().hold_reset(held)
        self.dut.spi_cs_n.value = 1

    async def _pause(self) -> None:
        await Timer(self._half_period_ns, "ns")

    async def select(self) -> None:
        shortest = spi.least_period(self.interface) * PERIOD_NS // 2
        self._half_period_ns = shortest + self.chance.choice((0, 1, 1, 38))
        self.dut.spi_sck.value = self._idle_level = self.chance.getrandbits(1)
        await self._pause()
        self.dut.spi_cs_n.value = 0
        await self._pause()

    async def shift(self, sent: int, bits: int) -> int:
        """Exchange that many bits, the highest first."""
        dut = self.dut
        received = 0
        for position in reversed(range(bits)):
            dut.spi_sck.value = 0
            dut.spi_mosi.value = sent >> position & 1
            await self._pause()
            bit = read(dut.spi_miso)
            dut.spi_sck.value = 1
            await self._pause()
            if self.interface.spi_exchange and read(dut.spi_miso) != bit:
                raise Unknown("spi_miso changed while SCK was high")
            received = received << 1 | bit
        return received

    async def deselect(self) -> None:
        self.dut.spi_sck.value = self._idle_level
        await self._pause()
        self.dut.spi_cs_n.value = 1
        await self._pause()

    async def transfer(self, sent: int, bits: int) -> int:
        await self.select()
        received = await self.shift(sent, bits)
        await self.deselect()
        return received

    async def exchange(self, request: bytes) -> bytes:
        """The response to a packed request. SCK rests while the core works, after a few bytes."""
        await self.select()
        await self.shift(int.from_bytes(request), 8 * len(request))
        while not (outcome := await self.shift(0, 8)):
            if read(self.core.busy) and self.chance.random() < 0.3:
                await FallingEdge(self.core.busy)
        rest = spi_exchange.message_bytes(self.interface.outputs) - 1
        response = bytes([outcome]) + (await self.shift(0, 8 * rest)).to_bytes(rest)
        await self.deselect()
        return response

    async def solve(self, case: Case) -> Outcome:
        if not next(self._exchanges):
            return await super().solve(case)
        interface = self.interface
        await self.write_words(BusRegister.STEP_LIMIT, [case.step_limit, case.threshold])
        response = await self.exchange(spi_exchange.request(interface, case.inputs.tolist(), case.warm))
        body = response[: -spi_exchange.CHECKSUM_BYTES]
        sound = response == spi_exchange.with_checksum(interface, body) and body[0] & 0xF0 == spi_exchange.ANSWER
        (steps,) = await self.read_words(BusRegister.STEPS, 1)
        answer = unpack(interface.outputs, int.from_bytes(body[1:], "little"))
        return Outcome(status=body[0] & 7 if sound else -1, steps=steps, answer=answer)

    async def write_words(self, address: int, values: Sequence[int]) -> None:
        sent = spi.WRITE << spi.ADDRESS_BITS | address
        for value in values:
            sent = sent << words.WORD_BITS | value
        await self.transfer(sent, words.WORD_BITS * (1 + len(values)))

    async def read_words(self, address: int, count: int) -> list[int]:
        after_head = spi.IDLE_BITS + count * words.WORD_BITS
        received = await self.transfer(
            (spi.READ << spi.ADDRESS_BITS | address) << after_head, words.WORD_BITS + after_head
        )
        return [received >> index * words.WORD_BITS & 0xFFFFFFFF for index in reversed(range(count))]


class AxiStreamDriver(_AxiDriver):
    def connect(self) -> None:
        super().connect()
        self.source, self.sink = self.channels = [
            kind(AxiStreamBus.from_prefix(self.dut, prefix), self.clock, self.dut.aresetn, False, byte_lanes=1)
            for kind, prefix in ((AxiStreamSource, "s_axis"), (AxiStreamSink, "m_axis"))
        ]

    def request(self, case: Case) -> list[int]:
        head = [case.step_limit | case.warm << words.WARM_BIT, case.threshold]
        return head + words.to_words(self.interface.inputs, case.inputs.tolist())

    async def response(self) -> Outcome:
        status, steps, *data = (await self.sink.recv()).tdata
        return Outcome(status=status & 7, steps=steps, answer=words.from_words(self.interface.outputs, data))

    async def solve(self, case: Case) -> Outcome:
        self.stall(True)
        await self.source.send(AxiStreamFrame(self.request(case)))
        await self.source.wait()
        self.stall(False)
        await RisingEdge(self.dut.m_axis_tvalid)
        self.stall(True)
        return await self.response()


DRIVERS: dict[str, type[Driver]] = {
    "none": Driver,
    "stream": StreamDriver,
    "interleaved": StreamDriver,
    "axi-lite": AxiLiteDriver,
    "axi-stream": AxiStreamDriver,
    "spi": SpiDriver,
    "wishbone": WishboneDriver,
}
