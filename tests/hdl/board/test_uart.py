import pytest
from amaranth.sim import Simulator

from optigate.hdl.board.uart import Receiver, Transmitter

DIVISOR = 25


def levels(byte, stop=1):
    return [0, *(byte >> bit & 1 for bit in range(8)), stop]


def simulate(component, bench):
    simulator = Simulator(component)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


@pytest.mark.parametrize("bit_cycles", [DIVISOR - 1, DIVISOR, DIVISOR + 1])
def test_the_receiver_bears_a_4_percent_error_and_drops_glitches_and_broken_bytes(bit_cycles):
    receiver = Receiver(divisor=DIVISOR)
    idle = [1] * 12
    line = [0] * 3 + [1] * DIVISOR
    line += [level for level in levels(0xA5) + levels(0) + levels(0xFF) + idle for _ in range(bit_cycles)]
    line += [level for level in levels(0x11, stop=0) for _ in range(DIVISOR)][:-5] + idle * DIVISOR
    received = []

    async def bench(context):
        for level in line:
            context.set(receiver.line, level)
            _, _, valid, byte = await context.tick().sample(receiver.byte.valid, receiver.byte.payload)
            received.extend([byte] * valid)

    simulate(receiver, bench)
    assert received == [0xA5, 0, 0xFF]


def test_the_transmitter_holds_each_bit_for_its_time():
    transmitter = Transmitter(divisor=DIVISOR)
    line = []

    async def bench(context):
        context.set(transmitter.byte.payload, 0x4D)
        context.set(transmitter.byte.valid, 1)
        await context.tick()
        context.set(transmitter.byte.valid, 0)
        while not context.get(transmitter.byte.ready):
            line.append(context.get(transmitter.line))
            await context.tick()

    simulate(transmitter, bench)
    assert line == [level for level in levels(0x4D) for _ in range(DIVISOR)]
