import itertools

import numpy as np
import pytest
from apytypes import APyFixed, APyFixedArray, OverflowMode, QuantizationMode
from hypothesis import given
from hypothesis import strategies as st

from optigate import Format, OptigateError
from optigate.fixedpoint.flows.lowering.builder import Builder, Place, Terms
from optigate.fixedpoint.format import bits_for, rounded
from optigate.reference.flows.simulate.step import Phase
from support import compute

ROUNDINGS = {
    "floor": QuantizationMode.TRN,
    "zero": QuantizationMode.TRN_ZERO,
    "nearest": QuantizationMode.RND,
    "even": QuantizationMode.RND_CONV,
}
OVERFLOWS = {False: OverflowMode.SAT, True: OverflowMode.WRAP}
PLACE = Place("y", Phase.SETUP)


def signed(bits, width):
    return (bits ^ 1 << width - 1) - (1 << width - 1)


@pytest.mark.parametrize(("rounding", "wrap"), list(itertools.product(ROUNDINGS, OVERFLOWS)))
def test_every_small_cast_agrees_with_apytypes(rounding, wrap):
    source, codes = Format(3, 4), np.arange(-64, 64)
    exact = APyFixedArray.from_float(codes / 16, int_bits=3, frac_bits=4)
    for integer, fraction in itertools.product(range(-1, 5), range(-1, 6)):
        if integer + fraction >= 2:
            builder, target = Builder(rounding, wrap), Format(integer, fraction)
            x = builder.source(1, source)
            run = compute(builder, [(x, source)], builder.sum(PLACE, 1, [Terms.of(x)], target), codes)
            roomy = exact.cast(int_bits=8, frac_bits=fraction, quantization=ROUNDINGS[rounding])
            expected = roomy.cast(int_bits=integer, frac_bits=fraction, overflow=OVERFLOWS[wrap]).to_numpy()
            assert run.x[:, 0].tolist() == expected.tolist()
            assert ((run.status == 2) == (expected != roomy.to_numpy())).all()


@pytest.mark.parametrize("width", [15, 16, 17, 26, 27, 31, 32, 33, 48, 53, 54, 62])
@given(
    data=st.data(),
    rounding=st.sampled_from(list(ROUNDINGS)),
    wrap=st.booleans(),
    copies=st.sampled_from([1, 5]),
)
def test_sums_of_products_are_exact_at_every_width(width, data, rounding, wrap, copies):
    form = Format(2, width - 2)
    code = st.integers(form.least, form.most) | st.sampled_from([form.least, form.most, -1])
    codes = data.draw(st.lists(code, min_size=4, max_size=4))
    builder = Builder(rounding, wrap)
    a, b, c, d = sources = [builder.source(1, form) for _ in codes]
    result = builder.sum(PLACE, 1, [Terms.of(a, b), Terms.of(c, d), Terms.of(a)], form)
    p, q, r, s = (APyFixed(code % 2**width, int_bits=2, frac_bits=width - 2) for code in codes)
    expected = (p * q + r * s + p).cast(
        int_bits=2, frac_bits=width - 2, quantization=ROUNDINGS[rounding], overflow=OVERFLOWS[wrap]
    )
    run = compute(builder, [(source, form) for source in sources], result, [codes] * copies)
    assert run.codes[:, 0].tolist() == [signed(expected.to_bits(), width)] * copies


@pytest.mark.parametrize(("width", "gap"), [(31, 1), (32, 1), (33, 1), (20, 30), (20, 31), (20, 32)])
def test_plain_terms_are_exact_on_both_sides_of_32_bits(width, gap):
    coarse, fine = Format(width, 0), Format(width - gap, gap)
    builder = Builder("floor", False)
    a, b = builder.source(1, coarse), builder.source(1, fine)
    result = builder.sum(PLACE, 1, [Terms.of(a), Terms.of(b)], Format(width + 1, gap))
    codes = [[p, q] for p in (coarse.least, -1, coarse.most) for q in (fine.least, 1, fine.most)]
    run = compute(builder, [(a, coarse), (b, fine)], result, codes)
    assert run.codes[:, 0].tolist() == [(p << gap) + q for p, q in codes]


def test_the_table_of_ties():
    table = {mode: [rounded(code, 1, mode) for code in (-5, -3, -1, 1, 3, 5)] for mode in ROUNDINGS}
    assert table == {
        "floor": [-3, -2, -1, 0, 1, 2],
        "zero": [-2, -1, 0, 0, 1, 2],
        "nearest": [-2, -1, 0, 1, 2, 3],
        "even": [-2, -2, 0, 0, 2, 2],
    }


@given(st.integers(-(2**61), 2**61 - 1))
def test_widths_are_sufficient_and_necessary(code):
    width = bits_for(code, code)
    assert Format(width, 0).least <= code <= Format(width, 0).most
    assert width == 1 or not Format(width - 1, 0).least <= code <= Format(width - 1, 0).most


def test_formats_as_text():
    assert str(Format.parse("uq(-1,17)")) == "UQ(-1, 17)"
    assert Format(3, 2).quantise(np.array([1e300, -np.inf, 0.375])).tolist() == [15, -16, 2]
    with pytest.raises(OptigateError, match="70 bits"):
        Format.parse("SQ(35, 35)")
