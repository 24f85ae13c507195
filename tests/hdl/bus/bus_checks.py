"""cocotb tests that mistreat a bus, and then require the core to work."""

import cocotb
from cocotb.triggers import ClockCycles, RisingEdge
from cocotbext.axi import AxiResp, AxiStreamFrame

from optigate.hdl.bus import spi, spi_exchange, words
from optigate.hdl.bus.words import BusRegister
from optigate.tb.bench import Bench


async def still_works(bench):
    await bench.check(bench.vectors.cases[0])
    assert bench.mismatches == []


async def cut_transfers(driver):
    """A write that is cut anywhere changes only the words that it completed, and an unknown command nothing."""
    whole = ((spi.WRITE << 24 | BusRegister.STEP_LIMIT) << 32 | 0xABCDEF) << 32 | 0x123456
    for bits in (0, 1, 7, 31, 32, 33, 63, 64, 65, 95, 96):
        await driver.write_words(BusRegister.STEP_LIMIT, [1, 2])
        await driver.transfer(whole >> 96 - bits, bits)
        await driver.transfer(spi.READ << 24 + bits % 20, 32 + bits % 20)
        expected = [0xABCDEF if bits >= 64 else 1, 0x123456 if bits == 96 else 2]
        assert await driver.read_words(BusRegister.STEP_LIMIT, 2) == expected
    await driver.transfer((0x9F << 24 | BusRegister.STEP_LIMIT) << 32, 64)
    await driver.write_words(0x800000 | BusRegister.STEP_LIMIT, [0])
    assert await driver.read_words(BusRegister.STEP_LIMIT, 1) == [0xABCDEF]
    assert await driver.read_words(0x800000 | BusRegister.HASH, 1) == [0]
    assert driver.dut.spi_miso_enable.value == 0


async def damaged_exchanges(bench):
    """No request with a wrong bit starts the core, nor does one that is cut. A sound one does."""
    driver, interface, case = bench.driver, bench.vectors.interface, bench.vectors.cases[0]
    request = spi_exchange.request(interface, case.inputs.tolist(), False)
    bits = 8 * len(request)
    for place in (0, 9, 16, bits // 2, bits - 9, bits - 8):
        response = await driver.exchange((int.from_bytes(request) ^ 1 << place).to_bytes(len(request)))
        assert response[0] == spi_exchange.BAD_CHECKSUM
        assert response == spi_exchange.with_checksum(interface, response[:-2])
    for sent in (7, 8, bits // 2, bits - 1):
        await driver.transfer(int.from_bytes(request) >> bits - sent, sent)
    await ClockCycles(driver.clock, 10)
    assert (driver.core.busy.value, driver.dut.done.value) == (0, 0)
    await driver.transfer(int.from_bytes(request), bits)
    await RisingEdge(driver.dut.done)
    await bench.reset()


@cocotb.test()
async def reset_in_mid_solve(dut):
    bench = Bench(dut)
    await bench.reset()
    for delay in (1, 9, 30):
        solving = cocotb.start_soon(bench.driver.solve(bench.vectors.cases[0]))
        await RisingEdge(dut.core.busy)
        await ClockCycles(bench.driver.clock, delay)
        assert dut.core.busy.value == 1
        solving.cancel()
        await bench.reset()
        assert dut.core.busy.value == 0
        await still_works(bench)


@cocotb.test()
async def more_work_while_busy(dut):
    bench = Bench(dut)
    driver, (first, second) = bench.driver, bench.vectors.cases[:2]
    await bench.reset()
    if bench.vectors.bus == "axi-stream":
        for case in (first, second, first):
            await driver.source.send(AxiStreamFrame(driver.request(case)))
        driver.stall(True)
        for case in (first, second, first):
            assert (await driver.response()).answer == case.answer.tolist()
    elif bench.vectors.bus == "axi-lite":  # Over SPI, a solve is done before one word has come.
        checking = cocotb.start_soon(bench.check(first))
        await RisingEdge(dut.core.busy)
        await driver.bus.write_dword(words.DATA, 0x12345678)
        await driver.bus.write_dword(BusRegister.CONTROL, words.START)
        assert dut.core.busy.value == 1
        await checking
    await still_works(bench)


@cocotb.test()
async def malformed_accesses(dut):
    bench = Bench(dut)
    driver = bench.driver
    await bench.reset()
    if bench.vectors.bus == "axi-stream":
        request = driver.request(bench.vectors.cases[0])
        for packet in (request[:1], request[:-1], request + request):
            await driver.source.send(AxiStreamFrame(packet))
            assert (await driver.sink.recv()).tdata == [words.BAD_PACKET]
    elif bench.vectors.bus == "spi":
        await damaged_exchanges(bench)
        await cut_transfers(driver)
    elif bench.vectors.bus == "wishbone":
        await driver.access(BusRegister.HASH, 0)
        assert await driver.access(BusRegister.HASH) == bench.vectors.interface.digest
        assert await driver.access(0x30) == 0
        await driver.access(BusRegister.STEP_LIMIT, 0x112233)
        await driver.access(BusRegister.STEP_LIMIT, 0x665544, select=0b0010)
        assert await driver.access(BusRegister.STEP_LIMIT) == 0x115533
    else:
        assert (await driver.bus.write(BusRegister.HASH, bytes(4))).resp == AxiResp.SLVERR
        assert (await driver.bus.read(0x30, 4)).resp == AxiResp.SLVERR
        await driver.bus.write_dword(BusRegister.STEP_LIMIT, 0x112233)
        await driver.bus.write(BusRegister.STEP_LIMIT + 1, b"\x55")
        assert await driver.bus.read_dword(BusRegister.STEP_LIMIT) == 0x115533
    await still_works(bench)
