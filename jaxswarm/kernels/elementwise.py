"""The C expression of each elementwise primitive, with XLA's answers for NaN, overflow and division by zero.

To add one, give it a row in `TEMPLATES` or `LIBRARY`, and a case in `tests/kernels/test_operations.py`.
"""

import functools

import numpy as np

from jaxswarm.kernels.nodes import Unsupported

_C_TYPES = {
    "bool": "bool",
    "int32": "int",
    "uint32": "uint",
    "int64": "int64",
    "uint64": "uint64",
    "float32": "float",
    "float64": "double",
}

PRELUDE = """\
typedef unsigned uint;
typedef long long int64;
typedef unsigned long long uint64;
#define BITCAST(A, B) FUNCTION B A##_as_##B(A a) { union { A a; B b; } both; both.a = a; return both.b; }
BITCAST(float, uint) BITCAST(uint, float) BITCAST(double, uint64) BITCAST(uint64, double)
"""

LIBRARY = {
    **dict.fromkeys("acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp expm1".split(), 1),  # noqa: SIM905
    **dict.fromkeys("exp2 log log1p log2 sin sinh tan tanh".split(), 1),  # noqa: SIM905
    "atan2": 2,
    "pow": 2,
}
"""The functions of floats that C has under the primitive's own name, with their numbers of arguments."""

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_OVERFLOWS = "(({0} == ($T)(($U)1 << ($bits - 1))) & ({1} == -1))"

TEMPLATES: dict[str, dict[str, str]] = {
    "add": {"f": "{0} + {1}", "iu": "($U){0} + ($U){1}", "b": "{0} | {1}"},
    "add_any": {"f": "{0} + {1}"},  # of derivatives
    "sub": {"f": "{0} - {1}", "iu": "($U){0} - ($U){1}"},
    "mul": {"f": "{0} * {1}", "iu": "($U){0} * ($U){1}", "b": "{0} & {1}"},
    "div": {
        "f": "{0} / {1}",
        "i": f"{{1}} == 0 ? -1 : {_OVERFLOWS} ? {{0}} : {{0}} / {{1}}",
        "u": "{1} == 0 ? ($T)-1 : {0} / {1}",
    },
    "rem": {
        "f": "fabs$f({0}) < fabs$f({1}) ? {0} : fmod$f({0}, {1})",
        "i": "{1} == 0 ? {0} : {1} == -1 ? 0 : {0} % {1}",
        "u": "{1} == 0 ? {0} : {0} % {1}",
    },
    "neg": {"f": "-{0}", "iu": "-($U){0}"},
    "abs": {"f": "fabs$f({0})", "i": "{0} < 0 ? -($U){0} : ($U){0}"},
    "sign": {"f": "fabs$f({0}) > 0 ? copysign$f(($T)1, {0}) : {0}", "iu": "({0} > 0) - ({0} < 0)"},
    "max": {"f": "({0} > {1}) | ({0} != {0}) ? {0} : {1}", "iub": "{0} > {1} ? {0} : {1}"},
    "min": {"f": "({0} < {1}) | ({0} != {0}) ? {0} : {1}", "iub": "{0} < {1} ? {0} : {1}"},
    "sqrt": {"f": "sqrt$f({0})"},
    "rsqrt": {"f": "1 / sqrt$f({0})"},
    "floor": {"f": "floor$f({0})"},
    "ceil": {"f": "ceil$f({0})"},
    "round_to_nearest_even": {"f": "rint$f({0})"},
    "round_away_from_zero": {"f": "round$f({0})"},
    "nextafter": {"f": "nextafter$f({0}, {1})"},
    "is_finite": {"f": "{0} - {0} == 0"},
    "and": {"iub": "{0} & {1}"},
    "or": {"iub": "{0} | {1}"},
    "xor": {"iub": "{0} ^ {1}"},
    "not": {"iu": "~{0}", "b": "!{0}"},
    "shift_left": {"iu": "($U){1} < $bits ? ($U){0} << {1} : 0"},
    "shift_right_logical": {"iu": "($U){1} < $bits ? ($U){0} >> {1} : 0"},
    "shift_right_arithmetic": {"iu": "($S){0} >> (($U){1} < $bits ? {1} : $bits - 1)"},
    "clz": {"iu": "{0} == 0 ? $bits : LEADING_ZEROS(($U){0}) - (64 - $bits)"},
    "population_count": {"iu": "COUNT_ONES(($U){0})"},
    **{name: {"fiub": f"{{0}} {sign} {{1}}"} for name, sign in _COMPARISONS.items()},
    **{name: {"f": f"{name}$f({{0}}{', {1}' * (count - 1)})"} for name, count in LIBRARY.items()},
}
"""By primitive and by NumPy's kinds of its operands. Signed numbers wrap as unsigned ones, for which C defines it.

`$T` is the operands' type, `$U` and `$S` the unsigned and the signed type of its `$bits`, and `$f` the suffix of its
maths functions.
"""

PREDICATES = {*_COMPARISONS, "is_finite"}


@functools.cache
def c_type(dtype: np.dtype) -> str:
    """Return the name of a type in a kernel."""
    if str(dtype) not in _C_TYPES:
        raise Unsupported(f"the type {dtype}")
    return _C_TYPES[str(dtype)]


def is_call(name: str, dtype: np.dtype) -> bool:
    """Tell whether a primitive calls the maths library, rather than being a few instructions."""
    return dtype.kind == "f" and name in (*LIBRARY, "rem", "nextafter", "round_away_from_zero")


def template_of(name: str, dtype: np.dtype) -> str:
    """Return the expression of a primitive for operands of one type, with `{0}` and `{1}` for them."""
    for kinds, template in TEMPLATES[name].items():
        if dtype.kind in kinds:
            return _for_type(template, dtype)
    raise Unsupported(f"the operation {name} on {dtype}")


@functools.cache
def _for_type(template: str, dtype: np.dtype) -> str:
    wide = "64" if dtype.itemsize == 8 else ""
    words = {"T": c_type(dtype), "U": f"uint{wide}", "S": f"int{wide}", "bits": wide or "32", "f": "" if wide else "f"}
    for name, word in words.items():
        template = template.replace(f"${name}", word)
    return template


def conversion(old: np.dtype, new: np.dtype) -> str:
    """Return the expression that converts a number. A float saturates an integer, and NaN becomes 0."""
    if new.kind == "b":
        return "{0} != 0"
    if old.kind == "b":  # gcc makes no vectors of a cast
        return f"{{0}} ? ({c_type(new)})1 : ({c_type(new)})0"
    if old.kind != "f" or new.kind == "f":
        return f"({c_type(new)}){{0}}"
    limits = np.iinfo(new)
    low, high = (literal(np.asarray(limit, new)) for limit in (limits.min, limits.max))
    below, above = (literal(np.asarray(float(limit), old)) for limit in (limits.min, limits.max + 1))
    inside = f"({c_type(new)})(({{0}} > {below}) & ({{0}} < {above}) ? {{0}} : 0)"
    return f"{{0}} <= {below} ? {low} : {{0}} >= {above} ? {high} : {inside}"


def reinterpretation(old: np.dtype, new: np.dtype) -> str:
    """Return the expression that gives a number's bits another type."""
    if old.itemsize != new.itemsize:
        raise Unsupported(f"a bitcast from {old} to {new}")
    bits = _for_type("$T_as_$U({0})", old) if old.kind == "f" else "{0}"
    return _for_type(f"$U_as_$T({bits})", new) if new.kind == "f" else bits


def literal(number: np.ndarray) -> str:
    """Return the exact text of a scalar."""
    dtype = number.dtype
    if dtype.kind != "f":
        return f"(({c_type(dtype)}){int(number) % 2**64}ull)"
    if np.isfinite(number):
        return _for_type(f"({float(number).hex()}$f)", dtype)
    return _for_type(f"$U_as_$T({int(number.view(f'u{dtype.itemsize}'))}ull)", dtype)
