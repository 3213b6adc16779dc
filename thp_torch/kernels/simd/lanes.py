"""Numbers that hold several values at once, as numba types that map straight to vector instructions.

A comparison gives 1.0 or 0.0 in each lane, for use in `where` or as a factor.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

HAS_AVX512 = "+avx512f" in (config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features())
IS_SINGLE = "_in_single." in __name__  # kernels/copies.py says how this module comes to have two names
NUMBER, NUMBER_BYTES = (ir.FloatType(), 4) if IS_SINGLE else (ir.DoubleType(), 8)
LANES = (64 if HAS_AVX512 else 32) // NUMBER_BYTES
Real: TypeAlias = Any  # for annotations; the compiled types are REAL and COMPLEX
Complex: TypeAlias = Any
VECTOR = ir.VectorType(NUMBER, LANES)
FUSE = ("contract",)  # allows fused multiply-adds, and no other liberty with rounding


class RealLanes(types.Type):
    """One real number for each lane."""


class ComplexLanes(types.Type):
    """A vector of real parts and a vector of imaginary parts."""


REAL = RealLanes("RealLanes")
COMPLEX = ComplexLanes("ComplexLanes")
register_model(RealLanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(ComplexLanes)(lambda manager, kind: models.StructModel(manager, kind, [("real", REAL), ("imag", REAL)]))
make_attribute_wrapper(ComplexLanes, "real", "real")
make_attribute_wrapper(ComplexLanes, "imag", "imag")


def declare(function: Any, lower: Callable[..., Any], *signatures: Any) -> None:
    """Tell numba that `function` has these signatures, and that `lower` compiles a call of it."""
    template = type("Template", (ConcreteTemplate,), {"key": function, "cases": list(signatures)})
    infer_global(function, types.Function(template))
    for signature in signatures:
        lower_builtin(function, *signature.args)(lower)


def _placeholder(name: str) -> Callable[..., Any]:
    """A function that exists only to be compiled to other instructions."""

    def function(*arguments: Any) -> Any:
        return NotImplemented

    function.__name__ = name
    return function


def primitive(function: Any, emit: Callable[..., Any], *signatures: Any) -> Any:
    """Compile calls of `function` (or of a new one of that name) to the instructions of `emit(builder, *arguments)`.

    A float argument arrives spread over the lanes, and a complex one as a pair. So may the result be.
    """
    if isinstance(function, str):
        function = _placeholder(name=function)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = emit(builder, *(_unpack(builder, *pair) for pair in zip(signature.args, values, strict=True)))
        if isinstance(result, tuple):
            return cgutils.pack_struct(builder, result)
        return context.get_dummy_value() if signature.return_type == types.none else result

    declare(function, lower, *signatures)
    return function


def _unpack(builder: Any, kind: Any, value: Any) -> Any:
    if kind == types.float64:
        return _repeated(builder, converted(builder, value, NUMBER))
    if isinstance(value.type, ir.Aggregate):
        return tuple(builder.extract_value(value, index) for index in range(len(value.type.elements)))
    return value


def converted(builder: Any, value: Any, kind: Any) -> Any:
    """A float or a double, or a vector of them, as the other."""
    if value.type == kind:
        return value
    is_double = getattr(kind, "element", kind) == ir.DoubleType()
    return builder.fpext(value, kind) if is_double else builder.fptrunc(value, kind)


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(VECTOR(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(VECTOR, [VECTOR] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{8 * NUMBER_BYTES}"), values
    )


def _by_part(instruction: str) -> Callable[..., Any]:
    """Add or subtract; a real second operand leaves the imaginary part alone."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        if not isinstance(a, tuple):
            return getattr(builder, instruction)(a, b, flags=FUSE)
        return (
            (emit(builder, a[0], b[0]), emit(builder, a[1], b[1]))
            if isinstance(b, tuple)
            else (emit(builder, a[0], b), a[1])
        )

    return emit


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    if not isinstance(a, tuple):
        return builder.fmul(a, b, flags=FUSE)
    first = (
        _multiply(builder, a[0], b[0] if isinstance(b, tuple) else b),
        _multiply(builder, a[1], b[0] if isinstance(b, tuple) else b),
    )
    return _add_imaginary_product(builder, first, a, b[1]) if isinstance(b, tuple) else first


def _add_imaginary_product(builder: Any, total: Any, a: Any, imaginary: Any) -> Any:
    return (
        _call(builder, "fmuladd", builder.fneg(a[1]), imaginary, total[0]),
        _call(builder, "fmuladd", a[0], imaginary, total[1]),
    )


def _add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    first = [_call(builder, "fmuladd", a[part], b[0], total[part]) for part in (0, 1)]
    return _add_imaginary_product(builder, first, a, b[1])


def _real_dot(builder: Any, a: Any, b: Any) -> Any:
    return _call(builder, "fmuladd", a[0], b[0], builder.fmul(a[1], b[1]))


def _where(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    if isinstance(a, tuple):
        return tuple(_where(builder, condition, x, y) for x, y in zip(a, b, strict=True))
    return builder.select(builder.fcmp_ordered("!=", condition, VECTOR(None)), a, b)


def _less(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), VECTOR([1.0] * LANES), VECTOR(None))


def _any(builder: Any, condition: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("!=", condition, VECTOR(None)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Combine all lanes, by halves. Every lane ends with the very same bits."""

    def emit(builder: Any, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(emit(builder, part) for part in value)
        for level in range(LANES.bit_length() - 1):
            partners = ir.VectorType(cgutils.int32_t, LANES)([lane ^ (1 << level) for lane in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partners))
        return value

    return emit


def _by_library(name: str) -> Callable[..., Any]:
    """A function that the C library computes lane by lane; only once, if all lanes are equal."""

    def emit(builder: Any, x: Any) -> Any:
        first = builder.extract_element(x, cgutils.int32_t(0))
        result = cgutils.alloca_once(builder, VECTOR)
        differs = builder.fcmp_unordered("!=", x, _repeated(builder, first))
        with builder.if_else(cgutils.is_not_null(builder, builder.bitcast(differs, ir.IntType(LANES)))) as (each, once):
            with each:
                builder.store(_call(builder, name, x), result)
            with once:
                function = builder.module.declare_intrinsic(
                    f"llvm.{name}", [NUMBER], ir.FunctionType(first.type, [first.type])
                )
                builder.store(_repeated(builder, builder.call(function, [first])), result)
        return builder.load(result)

    return emit


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


FLOAT = types.float64
_REALS = [REAL(REAL, REAL), REAL(REAL, FLOAT), REAL(FLOAT, REAL)]
_ALL = [*_REALS, COMPLEX(COMPLEX, COMPLEX), COMPLEX(COMPLEX, REAL), COMPLEX(COMPLEX, FLOAT)]
for _operators, _emit in (
    ((operator.add, operator.iadd), _by_part("fadd")),
    ((operator.sub, operator.isub), _by_part("fsub")),
    ((operator.mul, operator.imul), _multiply),
):
    for _operator in _operators:
        primitive(_operator, _emit, *_ALL)
primitive(operator.truediv, lambda builder, a, b: builder.fdiv(a, b), *_REALS)
primitive(operator.lt, _less, *_REALS)
primitive(operator.gt, lambda builder, a, b: _less(builder, b, a), *_REALS)

spread = primitive("spread", lambda builder, value: value, REAL(FLOAT))
join = primitive("join", lambda builder, *parts: parts, *(COMPLEX(a, b) for a in (REAL, FLOAT) for b in (REAL, FLOAT)))
conj = primitive("conj", lambda builder, z: (z[0], builder.fneg(z[1])), COMPLEX(COMPLEX))
abs2 = primitive("abs2", lambda builder, z: _real_dot(builder, z, z), REAL(COMPLEX))
real_dot = primitive("real_dot", _real_dot, REAL(COMPLEX, COMPLEX))  # Re(a · conj(b))
add_product = primitive("add_product", _add_product, COMPLEX(COMPLEX, COMPLEX, COMPLEX))  # total + a · b
where = primitive("where", _where, REAL(REAL, REAL, REAL), REAL(REAL, REAL, FLOAT), COMPLEX(REAL, COMPLEX, COMPLEX))
maximum = primitive("maximum", _maximum, *_REALS)
minimum = primitive("minimum", lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a), *_REALS)
any_lane = primitive("any_lane", _any, types.boolean(REAL))
sum_lanes = primitive("sum_lanes", _across(lambda builder, a, b: builder.fadd(a, b)), REAL(REAL), COMPLEX(COMPLEX))
max_lanes = primitive("max_lanes", _across(_maximum), REAL(REAL))
lane_numbers = primitive("lane_numbers", lambda builder: VECTOR([float(lane) for lane in range(LANES)]), REAL())
sqrt = primitive("sqrt", lambda builder, x: _call(builder, "sqrt", x), REAL(REAL))
exp, log, cos, sin = (primitive(name, _by_library(name), REAL(REAL)) for name in ("exp", "log", "cos", "sin"))
