"""Count what one turn of each loop launches, from the text of a program that is compiled for a GPU."""

import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*?[)}\]] ([a-z][a-z-]*)\(.*$", re.MULTILINE)
_HEADER = re.compile(r"^(ENTRY )?(%\S+) \(.*\{$", re.MULTILINE)
_FREE = {"after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
_TO_HOST = re.compile(r" (outfeed|infeed|send|recv)\(|S\(5\)|custom_call_target=\"[^\"]*callback")


class Costs(NamedTuple):
    kernels: int = 0  # all that is launched: fused kernels, library calls, copies, counters and conditions
    library: int = 0  # those of them that are library calls
    host_reads: int = 0  # of a loop's or a branch's condition, each of which makes the GPU wait
    host_copies: int = 0  # any other traffic with the host


def loop_costs(text):
    """The costs of one turn of each outermost loop, in the order in which they run."""
    computations, entry = {}, None
    for header in _HEADER.finditer(text):
        computations[header[2]] = list(_INSTRUCTION.finditer(text[header.end() : text.index("\n}", header.end())]))
        entry = header[2] if header[1] else entry

    def called(line, role):
        return _summed(map(instruction, computations[re.search(rf"{role}=(%[\w.-]+)", line)[1]]))

    def turn(line):
        """A loop of known length runs with no test. Any other is counted for one turn."""
        if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return _summed([called(line, "body")] * int(trips[1]))
        return _summed([called(line, "body"), called(line, "condition"), Costs(host_reads=1)])

    def instruction(match):
        line, operation = match[0], match[1]
        if operation in _FREE or operation.endswith("-done"):
            return Costs()
        if operation == "while":
            return turn(line)
        if operation == "call":
            return called(line, "to_apply")
        if operation == "conditional":
            names = re.findall(r"%[\w.-]+", re.search(r"branch_computations=\{(.*?)\}", line)[1])
            return _summed([max(_summed(map(instruction, computations[name])) for name in names), Costs(host_reads=1)])
        return Costs(1, int(operation == "custom-call"), 0, int(bool(_TO_HOST.search(line))))

    return [turn(match[0]) for match in computations[entry] if match[1] == "while" and "known_trip" not in match[0]]


def _summed(costs):
    return Costs(*map(sum, zip(Costs(), *costs, strict=True)))
