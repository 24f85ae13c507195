"""Tests that their cost alone moves to a later tier, by the start of their names.

`make test` has about ten minutes on two cores, and CI fifty with the `slow` tests. `make bench` runs the `large` ones.
"""

_PAPER = "test_every_case_of_the_papers_converges_in_fixed_point"
_EXAMPLE = "test_every_example_verifies_lints_and_compiles_in_icarus"

SLOW = (
    *(f"{_PAPER}[{name}" for name in ("steam", "portfolio", "recycle", "optical")),
    *(f"test_examples_run[{page}" for page in ("tutorial", "studies", "cones")),
    "test_a_cluster_gives_identical_results",
    "test_a_streamed_target",
    "test_all_units_in_verilog_on_four_shared_multipliers",
    "test_an_interleaved_matrix_step",
    "test_every_rounding_and_overflow_mode_in_verilog",
    "test_run_gives_the_fixed_keys_and_a_failure_leaves_the_folder_whole",
    "test_searched_formats_outlive_an_edit_of_the_problem",
    "test_the_continuous_network_ends_where_the_discrete_one_does[mpc-masses",
    "test_the_same_input_gives_the_same_bytes",
)

# CI keeps an example of each kind. These are their variants, and the largest cores.
_LARGE_EXAMPLES = (
    "channel-capacity-three-inputs",
    "landing",
    "linear-fractional-t",
    "portfolio-t",
    "portfolio-with-bank",
    "quadcopter",
    "reactor-reconciliation-variance",
    "recycle-reconciliation-variance",
    "steam-metering-gross-errors",
)
LARGE = (
    *(f"{_EXAMPLE}[{name}" for name in _LARGE_EXAMPLES),
    "test_a_tang_primer_bitstream_is_timed_with_its_multipliers",
    "test_estimates_against_yosys[reactor",
    "test_every_network_verifies_on_an_example_of_its_paper[sign-bounded",
    "test_no_claim_is_contradicted_by_a_multi_start_search[400",
    "test_public_problems_verify_with_32_multipliers[maros/CVXQP1_S",
    "test_public_problems_verify_with_32_multipliers[maros/DUAL1",
    "test_public_problems_verify_with_32_multipliers[balancing",
    "test_reconciliation_reduces_the_error_alike_in_float64_and_fixed_point",
    "test_searched_formats_synthesise_smaller_than_the_best_uniform_word",
    "test_the_dual_arm_verifies",
    "test_the_reported_problems_pass_verify_and_check[lasso",
    "test_the_reported_problems_pass_verify_and_check[rocket",
    "test_xilinx_synthesis_maps_the_multipliers_to_dsp48s",
)
