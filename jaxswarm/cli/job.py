"""Join the other processes of a job on several hosts."""

import jax

from jaxswarm.core.checks import whole_number


def join_job(distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if coordinator is None and processes is None and process_id is None:
        if distributed:
            jax.distributed.initialize()
        return
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together")
    whole_number("--process-id", process_id, 0, whole_number("--processes", processes, 1) - 1)
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit()):
        raise ValueError(f"--coordinator is written as HOST:PORT, not {coordinator!r}")
    jax.distributed.initialize(coordinator, processes, process_id, cluster_detection_method="deactivate")
