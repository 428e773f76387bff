"""The CUDA target: a run in one thread block. Every thread holds the scalars, and the threads share out each loop."""

import math
from collections.abc import Callable

from jaxswarm.kernels import elementwise
from jaxswarm.kernels.graph import Argument, Graph
from jaxswarm.kernels.indices import Position, Shape, strides_of, symbols
from jaxswarm.kernels.nodes import Node, Reduction, Unsupported
from jaxswarm.kernels.writer import Buffer, Writer

WARP = 32  # threads
_MOST_THREADS = 512
_SHARED_BYTES = 48 * 1024  # that a block has on every GPU, without asking
_MOST_PARAMETERS = 500  # pointers, in the 4 KiB that a launch passes
_BARRIER = "__syncthreads();"

_PRELUDE = """\
#define FUNCTION __device__ static inline
#define LEADING_ZEROS __clzll
#define COUNT_ONES __popcll
"""


class CudaWriter(Writer):
    """Writes a kernel named `whole_run`, for a grid with a block of `threads` for each run.

    Its parameters are the graph's inputs and constants, then its outputs, and then the arrays of `spilled`.
    """

    def __init__(self, graph: Graph) -> None:
        self._widest = 1
        super().__init__(graph)

    @property
    def threads(self) -> int:
        return min(-(-self._widest // WARP) * WARP, _MOST_THREADS)

    @property
    def spilled(self) -> list[Buffer]:
        """The largest arrays, for which shared memory has no room. They lie in the device's memory."""
        buffers = sorted(self.buffers, key=lambda buffer: buffer.nbytes)
        room = _SHARED_BYTES
        return [buffer for buffer in buffers if (room := room - buffer.nbytes) < 0]

    @property
    def parameters(self) -> dict[str, Argument]:
        """The kernel's parameters, by name and in order."""
        own = sorted(enumerate(self.arguments), key=lambda item: item[1].is_output)
        parameters = {f"a{place}": argument for place, argument in own}
        for buffer in self.spilled:
            shape = buffer.copies, max(buffer.size, 1)
            parameters[f"{buffer.name}_copies"] = Argument(shape, buffer.dtype, by_run=True, is_output=True)
        return parameters

    def source(self) -> str:
        if len(self.parameters) > _MOST_PARAMETERS:
            raise Unsupported(f"{len(self.parameters)} arrays on a GPU, where {_MOST_PARAMETERS} is the most")
        parameters = []
        declarations = ["const int thread = threadIdx.x;", "const int64 run = blockIdx.x;"]
        for name, argument in self.parameters.items():
            parameters.append(f"{'' if argument.is_output else 'const '}{elementwise.c_type(argument.dtype)} *{name}")
            declarations += [f"{name} += run * {math.prod(argument.shape)};"] * argument.by_run
        spilled = self.spilled
        declarations += [
            _pointer_to(each) if each in spilled else f"__shared__ {each.declaration};" for each in self.buffers
        ]
        header = f'extern "C" __global__ void __launch_bounds__(THREADS) whole_run({", ".join(parameters)}) {{'
        prelude = [f"#define THREADS {self.threads}", _PRELUDE, elementwise.PRELUDE]
        return "\n".join([*prelude, header, *declarations, *self.variables, *self.lines, "}\n"])

    def barrier(self) -> None:
        if self.lines[-1] != _BARRIER:
            self.line(_BARRIER)

    def store(self, node: Node, position: Position, value: str, is_uniform: bool = False) -> None:
        if is_uniform and self.is_in_memory(node):
            self.line("if (thread == 0)")
        super().store(node, position, value)

    def for_each(self, shape: Shape, fastest: int, body: Callable[[Position], None]) -> None:
        self._widest = max(self._widest, math.prod(shape))
        with self.scope(f"for (int element = thread; element < {math.prod(shape)}; element += THREADS)"):
            body(self._position(shape, fastest))

    def for_each_once(self, shape: Shape, is_ordered: bool, body: Callable[[Position], None]) -> None:
        if not is_ordered:
            self.for_each(shape, -1, body)
            return
        with self.scope("if (thread == 0)", *self.counting(shape, range(len(shape)))):
            body(symbols("i", len(shape)))

    def reduce_along(self, reduction: Reduction, axis: int) -> None:
        """A warp takes each result. A lone result is taken by every warp, so that every thread has it."""
        shape = reduction.shape
        kept = tuple(shape[each] for each in reduction.kept_axes)
        others = [each for each in reduction.axes if each != axis]
        each_result = f"for (int element = thread / {WARP}; element < {math.prod(kept)}; element += THREADS / {WARP})"
        each_term = f"for (int k{axis} = thread % {WARP}; k{axis} < {shape[axis]}; k{axis} += {WARP})"
        with self.scope(each_result if kept else ""):
            outer = self._position(kept, -1)
            totals = self.first_totals(reduction)
            with self.scope(*self.counting(shape, others, "k"), each_term):
                self.accumulate(reduction, totals, self.terms(reduction, self.position_of_term(reduction, outer)))
            self.line("#pragma unroll")
            with self.scope(f"for (int distance = {WARP // 2}; distance; distance /= 2)"):
                self.accumulate(reduction, totals, [f"__shfl_xor_sync(~0u, {total}, distance)" for total in totals])
            # Lanes that had combined in another order could disagree on a branch.
            for total in totals:
                self.line(f"{total} = __shfl_sync(~0u, {total}, 0);")
            with self.scope(f"if (thread % {WARP} == 0)" if kept else ""):
                self.store_totals(reduction, outer, totals)

    def _position(self, shape: Shape, fastest: int) -> Position:
        """Declare the indices of the element at this distance from the start of an array."""
        for axis, (length, stride) in enumerate(zip(shape, strides_of(shape, fastest), strict=True)):
            self.line(f"const int i{axis} = (uint)element / {max(stride, 1)} % {max(length, 1)};")
        return symbols("i", len(shape))


def _pointer_to(buffer: Buffer) -> str:
    """Declare a spilled array, so that it is indexed as one in shared memory would be."""
    element = elementwise.c_type(buffer.dtype)
    if buffer.copies == 1:
        return f"{element} *{buffer.name} = {buffer.name}_copies;"
    row = f"[{max(buffer.size, 1)}]"
    return f"{element} (*{buffer.name}){row} = ({element} (*){row}){buffer.name}_copies;"
