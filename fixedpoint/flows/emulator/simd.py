"""Two number types that Numba lacks, so that one compiled loop serves all three kinds of sum.

`Block` is a vector of int64 with one lane per case, and `Wide` is a 256-bit integer. Both take
+ * << >> & | ^, and `smaller` and `larger`; a plain integer operand is converted first.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

LANES = 32 if "+avx512f" in get_host_cpu_features() else 16  # Four of the processor's registers.
_I32, _I64, _I128 = ir.IntType(32), ir.IntType(64), ir.IntType(128)


class _Number(types.Type):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        super().__init__(name)

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_I64, LANES) if self.name == "Block" else ir.IntType(256)


BLOCK, WIDE = _Number("Block"), _Number("Wide")
register_model(_Number)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def _repeated(builder: Any, value: Any, times: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, times), ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_I32, times), [0] * times))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if source == target:
        return value
    value = context.cast(builder, value, source, types.int64)
    if target == types.int64:
        return value
    if target == WIDE:
        return builder.sext(value, WIDE.llvm)
    return _repeated(builder, value, LANES)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        result = a if isinstance(a, _Number) else b if isinstance(b, _Number) else types.int64

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_convert(context, builder, value, kind, result) for value, kind in pairs))

        return result(a, b), generate

    return intrinsic(typed)


def _overload(functions: tuple[Any, ...], instruction: str) -> None:
    run = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for function in functions:
        overload(function)(
            lambda a, b: (lambda a, b: run(a, b)) if isinstance(a, _Number) or isinstance(b, _Number) else None
        )


_overload((operator.add, operator.iadd), "add")
_overload((operator.sub,), "sub")
_overload((operator.mul,), "mul")
_overload((operator.lshift,), "shl")
_overload((operator.rshift,), "ashr")
_overload((operator.and_,), "and_")
_overload((operator.or_, operator.ior), "or_")
_overload((operator.xor,), "xor")
smaller = _binary(lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
larger = _binary(lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))
wide_product = intrinsic(
    lambda _, a, b: (
        WIDE(types.int64, types.int64),
        lambda context, builder, signature, values: builder.sext(
            builder.mul(*(builder.sext(value, _I128) for value in values)), WIDE.llvm
        ),
    )
)
narrow = intrinsic(
    lambda _, a: (types.int64(a), lambda context, builder, signature, values: builder.trunc(values[0], _I64))
)


def _any_lane(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.icmp_signed("!=", values[0], ir.Constant(values[0].type, None))
        if value != BLOCK:
            return found
        return builder.icmp_unsigned("!=", builder.bitcast(found, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(value), generate


def _short_product(_: Any, value: Any, weight: Any) -> Any:
    """For factors that fit in 32 bits. AVX2 multiplies those in one instruction, and longer ones in seven."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if value != BLOCK:
            return builder.mul(values[0], context.cast(builder, values[1], weight, types.int64))
        halves = _repeated(builder, context.cast(builder, values[1], weight, types.int32), 2 * LANES)
        factors, half = (values[0], builder.bitcast(halves, BLOCK.llvm)), _repeated(builder, _I64(32), LANES)
        return builder.mul(*(builder.ashr(builder.shl(factor, half), half) for factor in factors))

    return value(value, weight), generate


any_lane, short_product = intrinsic(_any_lane), intrinsic(_short_product)


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(data if kind.ndim == 1 else builder.bitcast(data, BLOCK.llvm.as_pointer()), [row])


def _load(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, array, *values), align=8)

    return (types.int64 if array.ndim == 1 else BLOCK)(array, types.int64), generate


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = _convert(context, builder, values[2], value, types.int64 if array.ndim == 1 else BLOCK)
        builder.store(stored, _row(context, builder, array, *values[:2]), align=8)

    return types.none(array, types.int64, value), generate


# A row of a two-dimensional array is a Block; an entry of a one-dimensional array is an int64.
load, store = intrinsic(_load), intrinsic(_store)
