"""The cocotb bench: a core's state equals the emulator's at every step, and so do its results."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cocotb
from cocotb.clock import Clock
from cocotb.simtime import get_sim_time
from cocotb.triggers import ClockCycles, FallingEdge, ReadOnly, RisingEdge, SimTimeoutError, with_timeout

from optigate.hdl.interface import TAG_BITS, pack, unpack
from optigate.hdl.ports import result_fields
from optigate.support.runs import Status

from .drivers import DRIVERS, PERIOD_NS, StreamDriver, Unknown, read
from .vectors import Case, Outcome, Vectors

_OTHER_WORDS = 20  # More than a bus moves for a solve besides the data.


def _now() -> int:
    return int(get_sim_time("ns") // PERIOD_NS)


def _probe(core: Any, path: str, row: int | None) -> Any:
    """The signal at a dotted path under the core, or one row of the memory there."""
    found = core
    for name in path.split("."):
        found = found[name]
    return found if row is None else found[row]


class Bench:
    """Owns the clock, the reset and the driver. `mismatches` gets a line for each case that differs."""

    def __init__(self, dut: Any, vectors: Vectors | None = None) -> None:
        self.vectors = vectors or Vectors.load(Path(os.environ["OPTIGATE_VECTORS"]))
        self.driver = DRIVERS[self.vectors.bus](dut, self.vectors.interface)
        self.mismatches: list[str] = []
        self._probes: list[Any] = []
        self._steps = self._cycles = 0
        self._difference: str | None = None
        self.driver.hold_reset(True)
        Clock(self.driver.clock, PERIOD_NS, unit="ns", impl="gpi").start(start_high=False)

    async def reset(self) -> None:
        self.driver.hold_reset(True)
        await ClockCycles(self.driver.clock, 2)
        self.driver.hold_reset(False)
        await RisingEdge(self.driver.clock)

    async def _watch_state(self, case: Case) -> None:
        core = self.driver.core
        probes = self.vectors.probes
        self._probes = self._probes or [_probe(core, path, row) for _, path, row in probes]
        masks = [(1 << len(probe)) - 1 for probe in self._probes]
        for step, expected in enumerate(case.states, 1):
            await RisingEdge(core.stepped)
            await ReadOnly()
            self._steps = step
            for (entry, name, _), probe, mask, code in zip(probes, self._probes, masks, expected.tolist(), strict=True):
                bits = str(probe.value)
                if bits.strip("01") or int(bits, 2) != code & mask:
                    self._difference = (
                        f"step {step}: {entry} ({name}) is {bits}, and the emulator has {code & mask:0{len(bits)}b}"
                    )
                    return

    async def _watch_time(self, case: Case) -> None:
        await RisingEdge(self.driver.core.busy)
        for name, bits in case.presets:
            self.driver.core[name].value = bits
        began = _now()
        await FallingEdge(self.driver.core.busy)
        self._cycles = _now() - began

    async def check(self, case: Case, label: str = "the case") -> Outcome:
        """Solve one case, and note the first thing that differs from the emulator."""
        if case.reset:
            await self.reset()
        self._difference = None
        self._steps = self._cycles = 0
        watchers = [cocotb.start_soon(self._watch_state(case)), cocotb.start_soon(self._watch_time(case))]
        patience = 2 * case.cycles + self.driver.cycles_per_word * (len(case.inputs) + len(case.answer) + _OTHER_WORDS)
        try:
            outcome = await with_timeout(self.driver.solve(case), patience * PERIOD_NS, "ns")
            outcome.cycles = self._cycles
            difference = self._compare(case, outcome)
            if self._steps != case.steps:
                difference = difference or f"stepped was high {self._steps} times in {case.steps} steps"
        except (Unknown, SimTimeoutError) as error:
            outcome = Outcome.missing(case)
            difference = str(error) or f"no result after {patience} cycles"
            await self.reset()
        for watcher in watchers:
            watcher.cancel()
        if difference := self._difference or difference:
            self.mismatches.append(f"{label}, {difference}")
        return outcome

    def _compare(self, case: Case, outcome: Outcome) -> str | None:
        entries = [f"{v.port}[{i}]" for v in self.vectors.interface.outputs for i in range(v.size)]
        pairs = [
            ("steps", outcome.steps, case.steps),
            *zip(entries, outcome.answer, case.answer.tolist(), strict=True),
        ]
        pairs += [("status", outcome.status, case.status), ("the cycle count", outcome.cycles, case.cycles)]
        if self.vectors.bus == "none" and case.status <= Status.OVERFLOW:
            pairs.append(("overflow", read(self.driver.core.overflow), int(case.status == Status.OVERFLOW)))
        return next(
            (f"at the end: {name} is {got}, and should be {want}" for name, got, want in pairs if got != want),
            None,
        )

    async def check_all(self) -> list[Outcome]:
        await self.reset()
        if self.vectors.bus == "interleaved":
            return await self._check_together()
        return [await self.check(case, f"case {index}") for index, case in enumerate(self.vectors.cases)]

    async def _check_together(self) -> list[Outcome]:
        """Keep an interleaved core full, and match its results to the cases by their tags."""
        driver = self.driver
        cases = self.vectors.cases
        if not isinstance(driver, StreamDriver):
            raise TypeError("an interleaved core has streams")
        in_flight: dict[int, tuple[int, int]] = {}  # By tag: the case's index, and the cycle in which it went in.
        outcomes: dict[int, Outcome] = {}
        feeder = cocotb.start_soon(self._feed(driver, in_flight))
        try:
            for _ in range(4 * sum(case.cycles for case in cases) + 1000):
                driver.dut.result_ready.value = ready = driver.chance.random() < 0.8
                await RisingEdge(driver.clock)
                if ready and read(driver.dut.result_valid):
                    index, outcome = self._take_result(read(driver.dut.result_payload), in_flight)
                    outcomes[index] = outcome
                if len(outcomes) == len(cases):
                    break
        except (Unknown, KeyError) as error:
            self.mismatches.append(f"a result has an unknown bit or tag: {error}")
        feeder.cancel()
        self.mismatches += [f"case {index}, no result" for index in range(len(cases)) if index not in outcomes]
        return [outcomes.get(index) or Outcome.missing(case) for index, case in enumerate(cases)]

    async def _feed(self, driver: StreamDriver, in_flight: dict[int, tuple[int, int]]) -> None:
        inputs = self.vectors.interface.inputs
        for index, case in enumerate(self.vectors.cases):
            while (tag := index % (1 << TAG_BITS)) in in_flight:
                await RisingEdge(driver.clock)
            await driver.send(pack(inputs, case.inputs) | tag << sum(vector.bits for vector in inputs))
            in_flight[tag] = index, _now()

    def _take_result(self, payload: int, in_flight: dict[int, tuple[int, int]]) -> tuple[int, Outcome]:
        """Compare a tagged result with its case, whose index it gives. A case's cycles depend on the others."""
        interface = self.vectors.interface
        answer = unpack(interface.outputs, payload)
        fields = {}
        for name, bits in result_fields(interface, tagged=True).items():
            fields[name] = payload & (1 << bits) - 1
            payload >>= bits
        index, began = in_flight.pop(fields["tag"])
        case = self.vectors.cases[index]
        outcome = Outcome(status=fields["status"], steps=fields["steps"], answer=answer, cycles=case.cycles)
        if difference := self._compare(case, outcome):
            self.mismatches.append(f"case {index}, {difference}")
        outcome.cycles = _now() - began
        return index, outcome


async def check_vectors(dut: Any) -> None:
    """Run every case of the vectors, leave the outcomes in `outcomes.json`, and fail on any mismatch."""
    bench = Bench(dut)
    outcomes = await bench.check_all()
    report = {
        "outcomes": [asdict(outcome) for outcome in outcomes],
        "mismatches": bench.mismatches,
        "cycles": _now(),
    }
    Path("outcomes.json").write_text(json.dumps(report))
    if bench.mismatches:
        raise AssertionError(bench.mismatches[0])
