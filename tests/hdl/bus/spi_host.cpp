// Gives the C driver an SPI controller whose clock is unrelated to the Verilated core's. Its traffic is in bytes.
#include "Vcore.h"
#include "host.h"

static Vcore core;
static const long CORE_HALF_PERIOD = 5000, WIRE_DELAY = 9000;  // Picoseconds.
static long half_period, now, next_edge;
static long bits_until_cut = -1;

static void wait(long time) {
    for (now += time; next_edge <= now; next_edge += CORE_HALF_PERIOD) {
        core.clk = !core.clk;
        core.eval();
    }
}

static void select_core(void *, int selected) {
    core.spi_cs_n = !selected || bits_until_cut == 0;
    wait(half_period);
}

static void exchange(void *, uint8_t *bytes, unsigned count) {
    traffic += count;
    for (unsigned i = 0; i < 8 * count; i++) {
        if (bits_until_cut > 0 && --bits_until_cut == 0) core.spi_cs_n = 1;
        uint8_t &byte = bytes[i / 8];
        core.spi_mosi = byte >> 7;
        wait(half_period - WIRE_DELAY);
        byte = byte << 1 | (core.spi_miso_enable ? core.spi_miso : 1);
        wait(WIRE_DELAY);
        core.spi_sck = 1;
        wait(half_period);
        core.spi_sck = 0;
    }
    wait(half_period);
}

int main() {
    core.spi_cs_n = core.rst = 1;
    wait(8 * CORE_HALF_PERIOD);
    core.rst = 0;
    wait(8 * CORE_HALF_PERIOD);
    mpc_masses_spi spi = {select_core, exchange, nullptr};
    mpc_masses_result result;
    auto solve = [&] { return mpc_masses_spi_solve(&spi, &given, 0, 100, &result); };
    half_period = 500001;  // So slow that the first look at the status finds the core done.
    if (solve_and_print(solve, result)) return 1;
    half_period = 30011;
    for (long cut : {5, 40, 170, 215, 390, 433}) {
        const mpc_masses_parameters other = {{-1, 1, -1, 0.5, 0.5, 0.5}};
        bits_until_cut = cut;
        mpc_masses_spi_solve(&spi, &other, 0, 3, &result);
        bits_until_cut = -1;
        if (solve_and_print(solve, result) || !core.spi_cs_n) return 2;
    }
    return 0;
}
