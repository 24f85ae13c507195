/* Closes a loop around the model of `cart`. Each sample prints the core's cycles, the bus's, the state and the force. */
#include <stdio.h>
#include <string.h>

#include "cart.h"
#include "cart_model.h"

#define CHECK(holds) if (!(holds)) return fprintf(stderr, "failed: %s\n", #holds), 1

static cart_parameters given = {{0.4, 0.6}};
static cart_result result;

#ifdef CART_SPI_READ
static long bytes_until_noise = -1, bytes_until_cut = -1;

static void noisy_exchange(void *model, uint8_t *bytes, unsigned count) {
    for (; count; count--, bytes++) {
        int flip = bytes_until_noise-- == 0;
        if (bytes_until_cut-- == 0) cart_model_select(model, 0);
        *bytes ^= flip << 4;
        cart_model_exchange(model, bytes, 1);
        *bytes ^= flip;
    }
}

/* No damaged or cut exchange gives an answer, and the next one is served. */
static int survives_noise(cart_model *model) {
    cart_spi spi = {cart_model_select, noisy_exchange, model};
    cart_spi_transfer transfer = {&spi, 0, 0};
    long place, length = CART_REQUEST_BYTES + 2 + CART_RESPONSE_BYTES;
    cart_result sound;
    uint8_t request[CART_REQUEST_BYTES];
    CHECK(cart_model_clocks(model, 100, 1) && !cart_model_clocks(model, 100, 0));
    CHECK(cart_spi_exchange(&spi, &given, 0, 4, &sound) == CART_CONVERGED && cart_model_done(model));
    for (place = 0; place < 2 * length; place++) {
        *(place < length ? &bytes_until_noise : &bytes_until_cut) = place % length;
        CHECK(cart_spi_exchange(&spi, &given, 0, 4, &result) < 0);
        CHECK(cart_spi_exchange(&spi, &given, 0, 4, &result) == CART_CONVERGED);
        CHECK(memcmp(result.out_u, sound.out_u, sizeof sound.out_u) == 0);
    }
    cart_model_clocks(model, 100, 100);
    cart_spi_write(&transfer, CART_THRESHOLD_REGISTER, 1); /* So that a solve outlasts the next request. */
    cart_spi_end(&transfer);
    cart_pack(&given, 0, request);
    cart_model_select(model, 1);
    cart_model_exchange(model, request, CART_REQUEST_BYTES);
    cart_model_select(model, 0);
    CHECK(cart_spi_exchange(&spi, &given, 0, 4, &result) == CART_IN_USE);
    return 0;
}

static int solve(cart_model *model, int sample) {
    static const double sck_mhz[] = {1, 20, 100, 97.3, 7}; /* At the first, a solve seems to take no time. */
    cart_spi spi = {cart_model_select, cart_model_exchange, model};
    cart_model_clocks(model, 100, sck_mhz[sample / 2 % 5]);
    return (sample % 2 ? cart_spi_solve : cart_spi_exchange)(&spi, &given, 0, 1000, &result);
}
#else
static int solve(cart_model *model, int sample) {
    cart_bus bus = {cart_model_read, cart_model_write, model};
    return cart_solve(&bus, &given, 0, sample < 0 ? 1 : 1000, &result);
}
#endif

int main(void) {
    cart_model *model = cart_model_open(), *other = cart_model_open();
    double *state = given.in_state;
    int sample;
    for (sample = 0; sample < 30; sample++) {
        uint64_t began = cart_model_cycles(model);
        CHECK(solve(model, sample) == CART_CONVERGED);
        printf("%lu %lu ", (unsigned long)cart_model_solve_cycles(model), (unsigned long)(cart_model_cycles(model) - began));
        printf("%.17g %.17g %.17g %.17g\n", state[0], state[1], result.out_u[0], result.out_u[1]);
        state[0] += 0.5 * state[1] + 0.125 * result.out_u[0];
        state[1] += 0.5 * result.out_u[0];
    }
    CHECK(cart_model_cycles(other) == 0 && !cart_model_irq(other));
    state[0] = 0.9;
    state[1] = 0.5;
#ifdef CART_SPI_READ
    CHECK(survives_noise(other) == 0);
#else
    CHECK(solve(other, -1) == CART_TIMEOUT && solve(other, -1) == CART_IN_USE);
#endif
    cart_model_close(model);
    cart_model_close(other);
    return 0;
}
