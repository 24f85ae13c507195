// Gives the C driver a bus that is the Verilated AXI-Lite core. Its traffic is counted in cycles.
#include "Vcore.h"
#include "host.h"

static Vcore core;

static void tick() {
    core.aclk = 0;
    core.eval();
    core.aclk = 1;
    core.eval();
    traffic++;
}

static uint32_t read_word(void *, uint32_t offset) {
    core.s_axi_araddr = offset;
    core.s_axi_arvalid = core.s_axi_rready = 1;
    do tick(); while (!core.s_axi_rvalid);
    uint32_t value = core.s_axi_rdata;
    core.s_axi_arvalid = 0;
    tick();
    return value;
}

static void write_word(void *, uint32_t offset, uint32_t value) {
    core.s_axi_awaddr = offset;
    core.s_axi_wdata = value;
    core.s_axi_wstrb = 15;
    core.s_axi_awvalid = core.s_axi_wvalid = core.s_axi_bready = 1;
    do tick(); while (!core.s_axi_bvalid);
    core.s_axi_awvalid = core.s_axi_wvalid = 0;
    tick();
}

int main() {
    core.aresetn = 0;
    tick();
    core.aresetn = 1;
    mpc_masses_bus bus = {read_word, write_word, nullptr};
    mpc_masses_result result;
    if (solve_and_print([&] { return mpc_masses_solve(&bus, &given, 0, 10000, &result); }, result)) return 1;
    if (mpc_masses_solve(&bus, &given, 0, 1, &result) != MPC_MASSES_TIMEOUT) return 2;
    return mpc_masses_solve(&bus, &given, 0, 1, &result) != MPC_MASSES_IN_USE;
}
