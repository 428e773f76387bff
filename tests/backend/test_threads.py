"""A run in a thread that outlives the main script, in a forked child, and on a JAX without `buffer_callback`."""

import threading

import pytest

from jaxswarm.backend.threads import Threads


def test_no_more_calls_run_at_once_than_were_allowed_and_errors_come_back():
    running = []
    most = []

    def work(number):
        running.append(number)
        threading.Event().wait(0.01)
        most.append(len(running))
        running.remove(number)
        return 1 / number

    with Threads(2) as threads:
        futures = [threads.submit(work, number) for number in range(6)]
    assert max(most) <= 2
    assert [future.result() for future in futures[1:3]] == [1, 0.5]
    assert isinstance(futures[0].exception(), ZeroDivisionError)


@pytest.mark.slow
def test_a_late_thread_runs_and_a_forked_child_is_refused(python):
    printed = python("""
        import os, sys, threading
        sys.modules["jax.experimental.buffer_callback"] = None
        import jax.numpy as jnp
        import jaxswarm as js

        def solve():
            return js.minimize(lambda x: jnp.sum(x**2), [(-5, 5)], max_evaluations=200, polish=False).success

        def late():
            threading.main_thread().join()
            study = {"runs": 2, "max_generations": 2, "methods": ["random"], "problems": [{"name": "sphere", "dim": 2}]}
            print(solve(), len(js.sweep(study).runs))

        import jaxswarm.studies.sweep
        jnp.zeros(1).block_until_ready()
        if not os.fork():
            try:
                solve()
            except RuntimeError as error:
                print("spawn" in str(error), flush=True)
            os._exit(0)
        os.wait()
        threading.Thread(target=late).start()
    """)
    assert printed.split() == ["True", "True", "2"]
