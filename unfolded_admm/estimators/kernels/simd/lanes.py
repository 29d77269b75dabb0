"""A Numba type for 16 real or complex numbers that are computed at once.

Kernels use lanes as they would use numbers, and are vectorised whatever N and K are. A plain number
in an expression takes the lanes' precision. `grids.py` has arrays of lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    overload_attribute,
    register_model,
    type_callable,
)

from unfolded_admm.estimators.kernels.simd.jit import intrinsic

WIDTH = 16
_FLAGS = ("contract", "nsz")  # fused multiply-adds, and no reordering
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, bits: int, is_complex: bool = False) -> None:
        """`bits` is 32 or 64 for numbers, and 1 for the result of a comparison."""
        self.bits, self.is_complex = bits, is_complex
        super().__init__(f"Lanes({bits}, {is_complex})")

    @classmethod
    def of(cls, dtype: Any) -> "Lanes":
        is_complex = isinstance(dtype, types.Complex)
        return cls(dtype.bitwidth // (1 + is_complex), is_complex)

    @property
    def vector(self) -> ir.VectorType:
        one = {1: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]
        return ir.VectorType(one, WIDTH)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        both = ir.LiteralStructType([kind.vector] * 2)
        super().__init__(manager, kind, both if kind.is_complex else kind.vector)


def parts_of(context: Any, builder: Any, value: Any, kind: Any, bits: int) -> list[Any]:
    """The vectors of a number or of lanes: the real part, and the imaginary part if any."""
    if isinstance(kind, Lanes):
        return [builder.extract_value(value, i) for i in (0, 1)] if kind.is_complex else [value]
    real, parts = types.float32 if bits == 32 else types.float64, [value]
    if isinstance(kind, types.Complex):
        kind, parts = kind.underlying_float, [builder.extract_value(value, i) for i in (0, 1)]
    empty = Lanes(bits).vector(ir.Undefined)
    firsts = (
        builder.insert_element(empty, context.cast(builder, part, kind, real), _INDEX(0))
        for part in parts
    )
    return [shuffled(builder, first, empty, [0] * WIDTH) for first in firsts]


def joined(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(list(order)))


def _operation(
    *functions: Any, arity: int = 1, gives: Callable[[Lanes], Any] = lambda kind: kind
) -> Callable[[Callable[..., Any]], Any]:
    """Let `emit(builder, *parts of each argument)` implement `functions`, or itself by name."""

    def define(emit: Callable[..., Any]) -> Any:
        def widest(kinds: Any) -> Lanes | None:
            bits = [kind.bits for kind in kinds if isinstance(kind, Lanes)]
            if not bits or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
                return None
            is_complex = (
                isinstance(k, types.Complex) or getattr(k, "is_complex", 0) for k in kinds
            )
            return Lanes(max(bits), any(is_complex))

        def typer(*kinds: Any) -> Any:
            return None if (kind := widest(kinds)) is None else gives(kind)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            bits = max(kind.bits for kind in signature.args if isinstance(kind, Lanes))
            pairs = zip(values, signature.args, strict=True)
            return joined(
                builder, emit(builder, *(parts_of(context, builder, *p, bits) for p in pairs))
            )

        fixed: list[Any] = [
            lambda a: typer(a),
            lambda a, b: typer(a, b),
            lambda a, b, c: typer(a, b, c),
        ]
        forms: list[Any] = [
            [(Lanes,)],
            [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)],
        ]
        forms.append([(Lanes, types.Any, types.Any)])
        for function in functions or [emit]:
            type_callable(function)(lambda _: fixed[arity - 1])
            for form in forms[arity - 1]:
                lower_builtin(function, *form)(lower)
        return emit

    return define


def _real(kind: Lanes) -> Lanes:
    return Lanes(kind.bits)


def _call(builder: Any, name: str, x: Any) -> Any:
    suffix = f"v{WIDTH}{x.type.element.intrinsic_name}"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [x]
    )


@_operation(operator.add, operator.iadd, arity=2)
def _add(builder: Any, x: Any, y: Any) -> Any:
    both = [builder.fadd(a, b, flags=_FLAGS) for a, b in zip(x, y, strict=False)]
    return both + max(x, y, key=len)[len(both) :]


@_operation(operator.neg)
def _negate(builder: Any, x: Any) -> Any:
    return [builder.fneg(part, flags=_FLAGS) for part in x]


@_operation(operator.sub, operator.isub, arity=2)
def _subtract(builder: Any, x: Any, y: Any) -> Any:
    return _add(builder, x, _negate(builder, y))


@_operation(operator.mul, operator.imul, arity=2)
def _multiply(builder: Any, x: Any, y: Any) -> Any:
    terms = [builder.fmul(a, b, flags=_FLAGS) for a in x for b in y]
    if len(terms) < 4:
        return terms
    return _subtract(builder, terms[:1], terms[3:]) + _add(builder, terms[1:2], terms[2:3])


@_operation(operator.truediv, arity=2)
def _divide(builder: Any, x: Any, y: Any) -> Any:
    (divisor,) = y
    return [builder.fdiv(part, divisor, flags=_FLAGS) for part in x]


@_operation(operator.lt, arity=2, gives=lambda _: Lanes(1))
def _less(builder: Any, x: Any, y: Any) -> Any:
    return [builder.fcmp_ordered("<", *x, *y)]


@_operation(arity=3)
def where(builder: Any, condition: Any, x: Any, y: Any) -> Any:
    return [builder.select(*condition, a, b) for a, b in zip(x, y, strict=True)]


@_operation(arity=2)
def minimum(builder: Any, x: Any, y: Any) -> Any:
    return where(builder, _less(builder, x, y), x, y)


@_operation(arity=2)
def maximum(builder: Any, x: Any, y: Any) -> Any:
    return where(builder, _less(builder, y, x), x, y)


@_operation(arity=2, gives=lambda kind: Lanes(kind.bits, True))
def complex_of(builder: Any, real: Any, imag: Any) -> Any:
    return real + imag


@_operation()
def conj(builder: Any, x: Any) -> Any:
    return x[:1] + _negate(builder, x[1:])


@_operation(arity=2, gives=_real)
def inner(builder: Any, x: Any, y: Any) -> Any:
    """Re(x conj(y)), of complex lanes."""
    return _multiply(builder, x, conj(builder, y))[:1]


@_operation(gives=_real)
def power(builder: Any, x: Any) -> Any:
    return inner(builder, x, x)


@_operation(gives=_real)
def _real_part(builder: Any, x: Any) -> Any:
    return x[:1]


@_operation(gives=_real)
def _imag_part(builder: Any, x: Any) -> Any:
    return x[1:]


overload_attribute(Lanes, "real", inline="always")(lambda x: lambda x: _real_part(x))
overload_attribute(Lanes, "imag", inline="always")(lambda x: lambda x: _imag_part(x))
sqrt = _operation()(lambda builder, x: [_call(builder, "sqrt", *x)])
rounded = _operation()(lambda builder, x: [_call(builder, "rint", *x)])
_operation(abs)(lambda builder, x: [_call(builder, "fabs", *x)])


def _layout(x: Any) -> tuple[ir.VectorType, int, int]:
    """The integer type of these floats, the bits of their mantissa, and their exponent's bias."""
    bits, mantissa, bias = (32, 23, 127) if x.type.element == ir.FloatType() else (64, 52, 1023)
    return ir.VectorType(ir.IntType(bits), WIDTH), mantissa, bias


@_operation()
def power_of_two(builder: Any, n: Any) -> Any:
    """For whole n within the range of the exponent."""
    whole, mantissa, bias = _layout(*n)
    biased = builder.add(builder.fptosi(*n, whole), whole([bias] * WIDTH))
    return [builder.bitcast(builder.shl(biased, whole([mantissa] * WIDTH)), n[0].type)]


@_operation()
def exponent(builder: Any, x: Any) -> Any:
    """⌊log₂ x⌋, for x > 0."""
    whole, mantissa, bias = _layout(*x)
    biased = builder.lshr(builder.bitcast(*x, whole), whole([mantissa] * WIDTH))
    return [builder.sitofp(builder.sub(biased, whole([bias] * WIDTH)), x[0].type)]


@_operation(
    gives=lambda kind: getattr(
        types, f"{'complex' if kind.is_complex else 'float'}{kind.bits << kind.is_complex}"
    )
)
def total(builder: Any, x: Any) -> Any:
    """The sum over the lanes, a number."""
    for half in (WIDTH >> step for step in range(1, WIDTH.bit_length())):
        halves = range(half), range(half, 2 * half)
        x = _add(builder, *([shuffled(builder, part, part, h) for part in x] for h in halves))
    return [builder.extract_element(part, _INDEX(0)) for part in x]


@_operation(gives=lambda _: types.boolean)
def anywhere(builder: Any, condition: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return [builder.icmp_unsigned("!=", builder.bitcast(*condition, bits), bits(0))]


@intrinsic
def first(_: Any, count: Any) -> Any:
    """The condition that holds in the first `count` lanes."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        order = Lanes(32).vector([float(lane) for lane in range(WIDTH)])
        return _less(builder, [order], parts_of(context, builder, values[0], count, 32))[0]

    return Lanes(1)(count), lower


@intrinsic
def full(_: Any, value: Any, like: Any) -> Any:
    """A number in all lanes, in the precision of other lanes or of an array of them."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return joined(builder, parts_of(context, builder, values[0], value, like.bits))

    return Lanes(like.bits, isinstance(value, types.Complex))(value, like), lower
