"""The host driver: solves on a board over its serial port."""

from __future__ import annotations

import os
import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import serial

from optigate.fixedpoint.emulator.emulator import encode
from optigate.flow.results import Inputs, Result
from optigate.hdl.board import frames
from optigate.hdl.interface import pack, unpack
from optigate.reference.problem.declarations import positive
from optigate.reference.support.errors import Failure, OptigateError

from .build import Build
from .stored_core import StoredCore

_ATTEMPTS = 3
_REFUSALS = {
    frames.BAD_CHECKSUM: "the board received a frame with a bad checksum",
    frames.BAD_LENGTH: "the board received a frame of the wrong length",
}


class _Retry(Exception):
    """One exchange went wrong, and may go right the next time."""


class Device(AbstractContextManager["Device"]):
    """The board on `port`, loaded with the bitstream of `build`. It has the emulator's `solve`.

    An exchange that times out, is cut short or has a bad checksum is tried three times before it is reported.
    """

    def __init__(self, build: Build | str | os.PathLike[str], port: str, *, timeout: float = 2.0) -> None:
        self._folder = build.folder if isinstance(build, Build) else Path(build)
        self._core, self._port, self._timeout = StoredCore(self._folder), port, positive(timeout, "the timeout")
        self._interface = self._core.interface
        self._sequence, self._pending = 0, b""
        try:
            self._serial = serial.Serial(port, frames.BAUD, timeout=min(timeout, 0.05), write_timeout=timeout)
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

    def _receive(self, deadline: float) -> bytes:
        """The bytes up to the next flag that follows some."""
        while True:
            inside, flag, rest = self._pending.lstrip(bytes([frames.FLAG])).partition(bytes([frames.FLAG]))
            if flag:
                self._pending = rest
                return inside
            if time.monotonic() > deadline:
                self._pending = b""
                raise _Retry("the response was cut short" if inside else f"no response in {self._timeout:g} s")
            self._pending += self._serial.read(max(self._serial.in_waiting, 1))

    def _attempt(self, body: bytes, length: int) -> bytes:
        self._serial.write(frames.frame(bytes([self._sequence]) + body))
        deadline, trouble = time.monotonic() + self._timeout, None
        while True:  # Noise, and answers to earlier frames, may come before ours.
            try:
                response = frames.unframe(self._receive(deadline))
            except _Retry as silence:
                raise _Retry(trouble or str(silence)) from None
            if response is None or len(response) < frames.RESPONSE_HEAD:
                trouble = "the response had a bad checksum"
            elif (digest := int.from_bytes(response[2:6], "little")) != self._interface.digest:
                raise OptigateError(
                    f"{self._port}: the board holds the design with hash {digest:08X}, and {self._folder} has "
                    f"{self._interface.digest:08X}; load this design's bitstream"
                )
            elif response[1] in _REFUSALS:
                raise _Retry(_REFUSALS[response[1]])
            elif response[0] == self._sequence and len(response) == length:
                return response

    def _resynchronise(self) -> None:
        """End any frame that the board is waiting on, and let it finish complaining: it is deaf meanwhile."""
        self._serial.write(bytes([frames.FLAG]))
        with suppress(_Retry):
            for _ in range(_ATTEMPTS):
                self._receive(time.monotonic() + self._timeout / 4)

    def _exchange(self, body: bytes, length: int) -> bytes:
        self._sequence, troubles = (self._sequence + 1) % 256, list[str]()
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
        core, interface, warm = self._core, self._interface, self._core.warm(warm)
        cases = core.checker.cases(inputs)
        in_bytes, out_bytes = (-(-sum(v.bits for v in side) // 8) for side in (interface.inputs, interface.outputs))
        outcomes: list[dict[str, Any]] = []
        for index, codes in enumerate(encode(core.stored.program, cases)):
            head = bytes([warm and index > 0]).ljust(frames.REQUEST_HEAD - 1, b"\0")
            response = self._exchange(
                head + pack(interface.inputs, codes).to_bytes(in_bytes, "little"),
                frames.RESPONSE_HEAD + out_bytes,
            )
            answer = unpack(interface.outputs, int.from_bytes(response[frames.RESPONSE_HEAD :], "little"))
            outcomes.append(
                {
                    "status": response[1] & 7,
                    "steps": int.from_bytes(response[6:9], "little"),
                    "answer": answer,
                }
            )
        return core.results(cases, outcomes)
