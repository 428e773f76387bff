"""The C target: a run on one core, with loops that each fill one vector at a time."""

import contextlib
import math
from collections.abc import Callable

from jaxswarm.kernels import elementwise
from jaxswarm.kernels.graph import Graph
from jaxswarm.kernels.indices import Index, Position, Shape, strides_of, symbols
from jaxswarm.kernels.nodes import Reduction
from jaxswarm.kernels.writer import ALIGNMENT, Writer

_VECTOR_BYTES = 64
_MOST_LANES = 16
_EXACT = {"fabs": 1, "sqrt": 1, "floor": 1, "ceil": 1, "rint": 1, "round": 1, "copysign": 2, "fmod": 2, "nextafter": 2}

# XLA takes subnormal numbers for zero on a CPU, and they would slow a swarm that has converged.
_PRELUDE = """\
#include <stdbool.h>
#define FUNCTION static inline
#define LEADING_ZEROS __builtin_clzll
#define COUNT_ONES __builtin_popcountll
#define SIMD _Pragma("omp simd")
#ifdef VECTOR_MATHS
#define LIBRARY _Pragma("omp declare simd notinbranch") __attribute__((const))
#else
#define LIBRARY __attribute__((const))
#endif
#if defined(__x86_64__)
static unsigned long flags(void) { return __builtin_ia32_stmxcsr(); }
static void set_flags(unsigned long new) { __builtin_ia32_ldmxcsr(new); }
#define FLUSH_SUBNORMALS 0x8040
#elif defined(__aarch64__)
static unsigned long flags(void) { unsigned long old; __asm__ volatile("mrs %0, fpcr" : "=r"(old)); return old; }
static void set_flags(unsigned long new) { __asm__ volatile("msr fpcr, %0" : : "r"(new)); }
#define FLUSH_SUBNORMALS 0x1000000
#endif
"""

_ENTRY = """\
void kernel(void *const *arguments, void *memory, long long runs) {
  const unsigned long before = flags();
  set_flags(before | FLUSH_SUBNORMALS);
  for (long long run = 0; run < runs; run++) one_run(arguments, memory, run);
  set_flags(before);
}
"""


def declarations() -> str:
    """Return the declarations of the maths functions. A header would take longer to compile, and declare no vectors."""
    lines = []
    for name, count in (_EXACT | elementwise.LIBRARY).items():
        mark = "LIBRARY " if name in elementwise.LIBRARY else ""
        for real, suffix in (("float", "f"), ("double", "")):
            lines.append(f"{mark}{real} {name}{suffix}({', '.join([real] * count)});")
    return _PRELUDE + "\n".join(lines) + "\n"


class CWriter(Writer):
    """Writes `void kernel(void **arguments, void *memory, long long runs)`. Its memory has `nbytes`, and is aligned."""

    def __init__(self, graph: Graph, along_memory: int | None = None) -> None:
        floats = [argument.dtype.itemsize for argument in graph.arguments if argument.dtype.kind == "f"]
        self._lanes = _VECTOR_BYTES // max(floats, default=4)
        super().__init__(graph, along_memory)

    def source(self) -> str:
        fields = [f"_Alignas({ALIGNMENT}) {buffer.declaration};" for buffer in self.buffers]
        names = [f"#define {buffer.name} memory->{buffer.name}" for buffer in self.buffers]
        pointers = []
        for place, argument in enumerate(self.arguments):
            pointer = f"{'' if argument.is_output else 'const '}{elementwise.c_type(argument.dtype)} *"
            offset = f" + run * {math.prod(argument.shape)}" if argument.by_run else ""
            pointers.append(f"{pointer}const a{place} = ({pointer})arguments[{place}]{offset};")
        memory = ["typedef struct {", *(fields or ["char unused;"]), "} Memory;", *names]
        header = "__attribute__((noinline)) static void one_run(void *const *arguments, Memory *restrict memory, int64 run) {"
        body = [header, *pointers, *self.variables, *self.lines, "}"]
        return "\n".join([declarations(), elementwise.PRELUDE, *memory, *body, _ENTRY])

    def for_each(self, shape: Shape, fastest: int, body: Callable[[Position], None]) -> None:
        """Where every index follows the array's own order, the loop runs over it as one long axis."""
        if 0 in shape:
            return
        self.indices.clear()
        header = len(self.lines)
        with self.scope():
            self.line(f"const int i{fastest} = start + lane;")
            body(symbols("i", len(shape)))
        others = [axis for axis in range(len(shape)) if axis != fastest]
        strides = {f"i{axis}": stride for axis, stride in enumerate(strides_of(shape, fastest))}
        if all(_follows(index, strides, f"i{fastest}") for index in self.indices):
            outer = self.counting((1,) * len(shape), others)
            length, lanes = math.prod(shape), _MOST_LANES
        else:
            outer = self.counting(shape, others)
            length, lanes = shape[fastest], self._lanes
        self.lines[header] = " ".join([*outer, _vector_loop(length, _lanes_for(length, lanes)), "{"])

    def for_each_once(self, shape: Shape, is_ordered: bool, body: Callable[[Position], None]) -> None:
        with self.scope(*self.counting(shape, range(len(shape)))):
            body(symbols("i", len(shape)))

    def reduce_along(self, reduction: Reduction, axis: int) -> None:
        """Each lane gathers its own totals, and then the lanes are folded in halves."""
        shape = reduction.shape
        lanes = _lanes_for(shape[axis], self._lanes)
        kept = self.kept_axes(reduction)
        outer = tuple(Index.of(f"i{each}") for each in kept)
        others = [each for each in reduction.axes if each != axis]
        with self.scope(*self.counting(shape, kept)):
            totals = [f"totals{number}" for number in range(len(reduction.results))]
            for total, identity in zip(totals, reduction.identities, strict=True):
                self.line(
                    f"{'int' if identity.dtype == bool else elementwise.c_type(identity.dtype)} {total}[{lanes}];"
                )
            own = [f"{total}[lane]" for total in totals]
            with self._each_lane(lanes):
                for total, identity in zip(own, reduction.identities, strict=True):
                    self.line(f"{total} = {self.value(identity, ())};")
            with self.scope(*self.counting(shape, others, "k"), _vector_loop(shape[axis], lanes)):
                self.line(f"const int k{axis} = start + lane;")
                terms = self.terms(reduction, self.position_of_term(reduction, outer))
                self.accumulate(reduction, own, terms, only_if=f"k{axis} >= first" if shape[axis] % lanes else "")
            while lanes := lanes // 2:
                with self._each_lane(lanes):
                    self.accumulate(reduction, own, [f"{total}[lane + {lanes}]" for total in totals])
            self.store_totals(reduction, outer, [f"{total}[0]" for total in totals])

    def _each_lane(self, lanes: int) -> contextlib.AbstractContextManager[None]:
        return self.scope("SIMD" * (lanes > 2), f"for (int lane = 0; lane < {lanes}; lane++)")


def _lanes_for(length: int, most: int) -> int:
    """Return the largest power of two that fits in both."""
    return min(most, 1 << (length.bit_length() - 1))


def _vector_loop(length: int, lanes: int) -> str:
    """Return the header of a loop over whole vectors. The last overlaps the one before, so no remainder is compiled."""
    start = f"(first < {length - lanes} ? first : {length - lanes})" if length % lanes else "first"
    return (
        f"for (int first = 0, start = 0; first < {length}; first += {lanes}, start = {start}) "
        f"SIMD for (int lane = 0; lane < {lanes}; lane++)"
    )


def _follows(index: Index, strides: dict[str, int], fastest: str) -> bool:
    """Tell whether an index depends on a position only through its distance from the start of the array."""
    coefficients = dict(index.terms)
    return all(coefficients.get(name, 0) == coefficients.get(fastest, 0) * stride for name, stride in strides.items())
