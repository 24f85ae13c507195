// What the two C hosts share. Each solve prints a line: the traffic, the steps and the answer.
#include <cstdio>
#include "mpc_masses.h"

static const mpc_masses_parameters given = {{0.7, -0.31, 0.2, -0.45, 0.1, 0.33}};
static unsigned traffic;

template <typename Solve> static int solve_and_print(Solve solve, mpc_masses_result &result) {
    traffic = 0;
    result = {};
    int status = solve();
    printf("%u %u", traffic, (unsigned)result.steps);
    for (double value : result.out_u) printf(" %.17g", value);
    printf("\n");
    return status;
}
