import jax.numpy as jnp
import pytest

import jaxswarm as js


@pytest.mark.slow
def test_devices_share_each_batchs_evaluations(python):
    python(
        """
        import collections, jax, jax.numpy as jnp, numpy as np, jaxswarm as js
        space = {"a": js.Real(-5, 5, 3), "n": js.Integer(0, 4)}
        call = dict(bounds=space, method=js.qpso(10), max_generations=20, runs=2, args=(np.arange(3.0),))
        call["constraints"] = lambda x, centre: 1 - x["a"][0]
        fun = js.noisy(lambda key, x, centre: jnp.sum((x["a"] - centre) ** 2) + x["n"] + jax.random.uniform(key))
        whole, shared = js.minimize(fun, **call), js.minimize(fun, **call, shard="evaluations")
        traced = jax.jit(lambda seed: js.minimize(fun, **call, seed=seed, shard="evaluations"))(0)
        for result in (shared, traced):
            np.testing.assert_allclose(result.history.fun, whole.history.fun, rtol=1e-9)
            assert result.nfev.tolist() == [210, 210]

        seen = []
        def logged(x):
            jax.debug.callback(lambda x: seen.append(float(x[0])), x)
            return x[0]
        js.minimize(logged, [(0, 1)], method=js.pso(12), max_generations=0, shard="evaluations")
        assert len(seen) == len(set(seen)) == 12  # no device repeats another's point
        options = dict(method="pso", polish=True, max_evaluations=600, shard="evaluations")
        polished = js.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2, **options)
        assert polished.njev > 0 and polished.fun < 1e-12
        """,
        JAX_NUM_CPU_DEVICES="3",
        JAX_ENABLE_X64="1",
    )


def test_processes_share_evaluations_and_stop_together(two_processes):
    outcomes = two_processes(
        """
        import os, jax, numpy as np, jaxswarm as js
        rank = int(os.environ["RANK"])
        jax.config.update("jax_enable_x64", True)
        jax.distributed.initialize(
            "127.0.0.1:7001", 2, rank, cluster_detection_method="deactivate", coordinator_bind_address="127.0.0.1:7001"
        )
        p = js.problem("rastrigin", 4).shifted(0)
        call = dict(method=js.pso(9), max_generations=30)
        alone, shared = js.minimize(p, p.bounds, **call), js.minimize(p, p.bounds, **call, shard="evaluations")
        np.testing.assert_allclose(shared.history.fun, alone.history.fun, rtol=1e-9)
        stop = lambda result: rank == 1 and result.nit == 3
        assert js.minimize(p, p.bounds, **call, shard="evaluations", callback=stop).nit == 3
        """,
        devices=(2, 2),
    )
    assert [status for status, _ in outcomes] == [0, 0], outcomes


def test_what_cannot_be_sharded_is_refused():
    with pytest.raises(TypeError, match="executor"):
        js.minimize(js.host(sum), [(0, 1)], shard="evaluations")
    with pytest.raises(ValueError, match="Did you mean 'evaluations'"):
        js.minimize(jnp.sum, [(0, 1)], shard="evaluation")
