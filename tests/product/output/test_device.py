"""The real host driver, over a pseudo-terminal, against the simulated bridge and core."""

import json
import time
from contextlib import contextmanager

import numpy as np
import pytest
import serial

from optigate import Device, OptigateError
from optigate.hdl import verilog
from optigate.hdl.board import frames
from optigate.hdl.board.bridge import Bridge
from optigate.problem.sampling import drawn_cases
from optigate.tb.serial_board import DIVISOR
from optigate.tb.simulator import Simulation
from support import WALKING, design, needs_shared


@contextmanager
def simulated_board(built, folder):
    (folder / "bridge.v").write_text(verilog.module(Bridge(built._interface, divisor=DIVISOR), "bridge"))
    link = folder / "tty"
    process = Simulation(folder, [built.verilog, folder / "bridge.v"], "bridge").start(
        "optigate.tb.serial_board", {"OPTIGATE_TERMINAL": str(link)}
    )
    try:
        while not link.is_symlink():
            assert process.poll() is None, (folder / "test.log").read_text()
            time.sleep(0.05)
        yield str(link)
    finally:
        link.unlink(missing_ok=True)
        process.wait(60)


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    built = design("mpc-masses").build(folder / "core")
    with simulated_board(built, folder) as port:
        yield built, port


def same(ours, theirs):
    return [r.to_json() | {"cycles": 0} for r in ours] == [r.to_json() | {"cycles": 0} for r in theirs]


def spoil(device, method, damage, times):
    """Damages what the driver's serial port writes or reads, the next few times that it holds a frame's start."""
    real, left = getattr(device._serial, method), [times]

    def spoilt(data):
        if left[0] and len(data) > 3:
            left[0] -= 1
            return damage(data)
        return data

    def read(_):
        data = real(1)
        while data and not (len(data) > 1 and data[-1] == frames.FLAG):
            data += real(1)
        return spoilt(data)

    setattr(device._serial, method, read if method == "read" else lambda data: real(spoilt(data)))


def flip(data):
    return data[:4] + bytes([data[4] ^ 0x80]) + data[5:]


def test_the_command_line_and_the_hash_check(board, cli, tmp_path):
    built, port = board
    ran = cli("solve", built.folder, "--port", port, "--timeout", 20, "--json")
    emulated = built.solve()[0].to_json()
    del emulated["cycles"]  # A board does not count them.
    assert ran.json["results"] == json.loads(json.dumps([emulated]))
    design("fractional-interior").build(tmp_path / "other")
    ran = cli("solve", "other", "--port", port, "--timeout", 20)
    assert (ran.status, "load this design's bitstream" in ran.err) == (2, True)
    assert cli("solve", "other", "--port", tmp_path / "none").status == 2


@pytest.mark.parametrize("method", ["write", "read"])
@pytest.mark.parametrize("damage", [flip, lambda data: data[:6], lambda data: b""], ids=["checksum", "cut", "lost"])
def test_a_damaged_frame_is_retried_without_a_second_warm_solve(board, method, damage):
    built, port = board
    cases = drawn_cases(built.problem.inputs, 6, seed=1)
    with Device(built, port, timeout=20) as device:
        exchange, sent = device._exchange, []

        def second_is_spoilt(*arguments):
            sent.append(arguments)
            if len(sent) == 2:
                device._timeout = 1.5
                spoil(device, method, damage, 1)
            return exchange(*arguments)

        device._exchange = second_is_spoilt
        assert same(device.solve(cases, warm=True), built.solve(cases, warm=True))


@pytest.mark.parametrize(
    ("method", "damage", "message"),
    [
        ("write", flip, "bad checksum"),
        ("write", lambda data: b"", "no response"),
        ("read", lambda data: data[:6], "cut short"),
    ],
)
def test_lasting_trouble_is_reported(board, method, damage, message):
    with Device(*board, timeout=20) as device:
        device._timeout = 1.0
        spoil(device, method, damage, 99)
        with pytest.raises(OptigateError, match=message):
            device.solve()


class ScriptedPort:
    """Stands for a board that answers each solve with `code`, `delay` seconds late."""

    in_waiting = 0

    def __init__(self, interface, code, delay=0.0):
        self.interface, self.code, self.delay = interface, code, delay
        self.response, self.due = b"", 0.0

    def write(self, data):
        if request := frames.unframe(data.strip(bytes([frames.FLAG]))):
            solves = len(request) > 1
            body = bytes([request[0], self.code if solves else frames.HELLO])
            body += self.interface.digest.to_bytes(4, "little") + bytes([1, 0, 0])
            body += bytes(-(-sum(vector.bits for vector in self.interface.outputs) // 8) * solves)
            self.response, self.due = frames.frame(body), time.monotonic() + self.delay * solves

    def read(self, _):
        time.sleep(0.01)
        if time.monotonic() < self.due:
            return b""
        response, self.response = self.response, b""
        return response

    def close(self):
        pass


def test_it_waits_for_the_step_limit_and_takes_no_invalid_status(tmp_path, monkeypatch):
    built = design("linear-fractional-box", step_limit=10**7).build(tmp_path)
    port = ScriptedPort(built._interface, code=1, delay=0.6)
    monkeypatch.setattr(serial, "Serial", lambda *_, **__: port)
    with Device(built, "scripted", timeout=0.1) as device:
        assert device.solve()[0].status == "step_limit"
        port.delay = 0
        for port.code in (5, 7, 0x10, frames.HELLO):
            with pytest.raises(OptigateError, match="invalid status"):
                device.solve()


@pytest.mark.slow
@needs_shared
def test_walking_over_the_serial_port(tmp_path):
    built, data = design(WALKING).build(tmp_path / "core"), np.load(WALKING.with_suffix(".npz"))
    cases = {"q": data["q"][:5], "h": data["h"][:5]}
    with simulated_board(built, tmp_path) as port, Device(built, port, timeout=60) as device:
        results = device.solve(cases)
    assert same(results, built.solve(cases))
    assert {result.status for result in results} == {"converged"}
