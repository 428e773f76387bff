"""The share of `jaxswarm reproduce all` that goes on compiling, in a new process with no cache.

    python benchmarks/compiling.py [ARGUMENTS of reproduce]

Workers compile while others run. So this is the time for which a thread was tracing, lowering or compiling, by
JAX's own events, over the time that all workers had. The command's output goes to standard output as usual.
"""

import collections
import sys
import threading
import time

import jax

from jaxswarm import cli
from jaxswarm.studies.execution.groups import worker_devices


def covered(spans):
    """The length of their union, since traces nest."""
    seconds = reached = 0
    for start, end in sorted(spans):
        seconds += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return seconds


def main():
    spans, loops = collections.defaultdict(list), []

    def listen(event, start, end, fun_name="", **_):
        if "/compile/" in event:
            spans[threading.get_ident()].append((start, end))
            loops.extend([fun_name] * ("backend_compile" in event and "advance" in fun_name))

    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    if status := cli.main(["reproduce", *(sys.argv[1:] or ["all"])]):
        sys.exit(status)
    seconds, workers = time.perf_counter() - began, len(worker_devices("runs"))
    share = sum(map(covered, spans.values())) / (workers * seconds)
    print(f"\njax {jax.__version__}: {seconds:.0f} s on {workers} workers, {len(loops)} loops compiled")
    print(f"compiling took {share:.0%} of the time (target: under a third)")


if __name__ == "__main__":
    main()
