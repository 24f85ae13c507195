"""The host driver: solves on a board over its serial port."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import serial

from optigate.hdl.board import frames
from optigate.hdl.interface import Vector, pack, unpack
from optigate.methods.results import Inputs, Result
from optigate.problem.declarations import positive
from optigate.support.arrays import Ints
from optigate.support.errors import Failure, OptigateError
from optigate.support.progress import counted
from optigate.support.runs import Status

from .build import Build
from .design_file import read_design

_ATTEMPTS = 3
_SLOWEST_CLOCK_HZ = 4e6  # The host does not know the board's clock. This is below any that the PLLs are set to.
_BITS_PER_BYTE = 20  # On the wire at worst: escaped, and with start and stop bits.
_POLL_SECONDS = 0.05
_STATUS_MASK = 0x07
_OVERFLOW_FLAG = 0x08
# The fields of a response, as `frames` describes them.
_SEQUENCE = 0
_CODE = 1
_HASH = slice(2, 6)
_STEPS = slice(6, 9)
_REFUSALS = {
    frames.BAD_CHECKSUM: "the board received a frame with a bad checksum",
    frames.BAD_LENGTH: "the board received a frame of the wrong length",
}


class _Retry(Exception):
    """One exchange went wrong, and may go right the next time."""


class Device(AbstractContextManager["Device"]):
    """The board on `port`, loaded with the bitstream of `build`. It has the emulator's `solve`.

    It waits for each answer as long as the core's step limit can take, and `timeout` seconds more.
    An exchange that times out, is cut short or has a bad checksum is tried three times before it is reported.
    """

    def __init__(self, build: Build | str | os.PathLike[str], port: str, *, timeout: float = 2.0) -> None:
        self._folder = build.folder if isinstance(build, Build) else Path(build)
        self._stored = read_design(self._folder)
        self._core = self._stored.core
        self._port = port
        self._timeout = positive(timeout, "the timeout")
        self._interface = self._core.interface
        self._sequence = 0
        self._pending = b""
        try:
            self._serial = serial.Serial(port, frames.BAUD, timeout=min(timeout, _POLL_SECONDS), write_timeout=timeout)
        except (serial.SerialException, ValueError) as error:
            raise OptigateError(f"{port}: cannot open the serial port: {error}") from None
        try:
            self._exchange(b"", frames.RESPONSE_HEAD)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._serial.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _patience(self, body: bytes, length: int) -> float:
        """The seconds to wait for the `length` bytes that answer `body`. An empty body starts no solve."""
        cycles = self._core.cycle_bound if body else 0
        return self._timeout + cycles / _SLOWEST_CLOCK_HZ + (len(body) + length) * _BITS_PER_BYTE / frames.BAUD

    def _receive(self, deadline: float) -> bytes:
        """The bytes up to the next flag that follows some."""
        while True:
            inside, flag, rest = self._pending.lstrip(bytes([frames.FLAG])).partition(bytes([frames.FLAG]))
            if flag:
                self._pending = rest
                return inside
            if time.monotonic() > deadline:
                self._pending = b""
                raise _Retry("the response was cut short" if inside else "no response in time")
            self._pending += self._serial.read(max(self._serial.in_waiting, 1))

    def _attempt(self, body: bytes, length: int) -> bytes:
        self._serial.write(frames.frame(bytes([self._sequence]) + body))
        deadline = time.monotonic() + self._patience(body, length)
        trouble = None
        while True:  # Noise, and answers to earlier frames, may come before ours.
            try:
                response = frames.unframe(self._receive(deadline))
            except _Retry as silence:
                raise _Retry(trouble or str(silence)) from None
            if response is None or len(response) < frames.RESPONSE_HEAD:
                trouble = "the response had a bad checksum"
            elif (digest := int.from_bytes(response[_HASH], "little")) != self._interface.digest:
                raise OptigateError(
                    f"{self._port}: the board holds the design with hash {digest:08X}, and {self._folder} has "
                    f"{self._interface.digest:08X}; load this design's bitstream"
                )
            elif response[_CODE] in _REFUSALS:
                raise _Retry(_REFUSALS[response[_CODE]])
            elif response[_SEQUENCE] == self._sequence and len(response) == length:
                return response

    def _resynchronise(self) -> None:
        """End any frame that the board is waiting on, and let it finish complaining: it is deaf meanwhile."""
        self._serial.write(bytes([frames.FLAG]))
        with suppress(_Retry):
            for _ in range(_ATTEMPTS):
                self._receive(time.monotonic() + self._timeout / 4)

    def _exchange(self, body: bytes, length: int) -> bytes:
        self._sequence = (self._sequence + 1) % 256
        troubles: list[str] = []
        for _ in range(_ATTEMPTS):
            try:
                if troubles:
                    self._resynchronise()
                return self._attempt(body, length)
            except _Retry as trouble:
                troubles.append(str(trouble))
            except (serial.SerialException, OSError) as error:
                raise Failure(f"{self._port}: the serial port failed: {error}") from None
        raise Failure(
            f"{self._port}: {', then '.join(dict.fromkeys(troubles))}, in {_ATTEMPTS} attempts; is it programmed?"
        )

    def solve(self, inputs: Inputs = None, *, warm: bool = False) -> list[Result]:
        """One result per case. With `warm`, each later case starts from the state that the one before left."""
        warm = self._core.warm(warm)
        cases = self._stored.problem.supervision.after_reset(self._stored.checker.cases(inputs))
        rows = counted(self._core.encode(cases), "cases solved on the board")
        outcomes = [self._solve_one(codes, warm and index > 0) for index, codes in enumerate(rows)]
        return self._stored.checker.results(cases, self._core.runs_of(cases, outcomes, warm))

    def _solve_one(self, codes: Ints, warm: bool) -> dict[str, Any]:
        interface = self._interface
        head = bytes([warm]).ljust(frames.REQUEST_HEAD - 1, b"\0")  # Zeros select the core's own stop test.
        request = head + pack(interface.inputs, codes).to_bytes(_bytes_of(interface.inputs), "little")
        response = self._exchange(request, frames.RESPONSE_HEAD + _bytes_of(interface.outputs))
        status = response[_CODE] & _STATUS_MASK
        if response[_CODE] > (_STATUS_MASK | _OVERFLOW_FLAG) or status > Status.INFEASIBLE:
            raise Failure(
                f"{self._port}: the board answered with the invalid status {response[_CODE]:#04x}, which is a fault; "
                "check its clock and supply, and load the bitstream again"
            )
        answer = unpack(interface.outputs, int.from_bytes(response[frames.RESPONSE_HEAD :], "little"))
        return {"status": status, "steps": int.from_bytes(response[_STEPS], "little"), "answer": answer}


def _bytes_of(vectors: Sequence[Vector]) -> int:
    return math.ceil(sum(vector.bits for vector in vectors) / 8)
