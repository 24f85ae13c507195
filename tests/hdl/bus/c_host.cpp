// Gives the C driver a bus that is the Verilated AXI-Lite core.
#include "Vcore.h"

extern "C" int host(uint32_t (*read)(void *, uint32_t), void (*write)(void *, uint32_t, uint32_t));
static Vcore core;

static void tick() {
    core.aclk = 0;
    core.eval();
    core.aclk = 1;
    core.eval();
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
    return host(read_word, write_word);
}
