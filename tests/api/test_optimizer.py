import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_loop_of_steps_finds_the_optimum(self):
        optimizer = js.Optimizer("pso", [(-5, 5)] * 2, max_generations=80)
        step = self.variant(lambda state, c: optimizer.step(state, lambda x, c: jnp.sum((x - c) ** 2), args=(c,)))
        state, done = self.variant(optimizer.init)(jax.random.key(0)), []
        for _ in range(82):
            state, info = step(state, 2.0)
            done.append(bool(info.done))
        result = self.variant(optimizer.result)(state)
        np.testing.assert_allclose(result.x, 2, atol=1e-2)
        assert done == [False] * 80 + [True] * 2
        assert result.nfev == 82 * 40


def test_vmap_and_scan_over_keys_equal_minimize(x64):
    problem = js.problem("ackley", 3).shifted(jax.random.key(0))
    optimizer = js.Optimizer("qpso", problem.bounds, max_generations=5)

    def run(key):
        _, info = jax.lax.scan(lambda s, _: optimizer.step(s, problem), optimizer.init(key), length=6)
        return info.fun

    keys = jax.random.split(jax.random.key(1), 2)
    expected = js.minimize(problem, problem.bounds, method="qpso", seed=keys[1], max_generations=5).history.fun
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(keys)[1], expected, rtol=1e-9)


def test_the_whole_first_batch_lies_in_init_bounds():
    optimizer = js.Optimizer("som-qpso2", [(-10, 10)] * 2, init_bounds=[(2, 3)] * 2)
    xs, _ = optimizer.ask(optimizer.init(0))
    assert xs.shape == (optimizer.batch_size, 2) == (80, 2)
    assert ((xs >= 2) & (xs <= 3)).all()


def test_tell_refuses_the_wrong_number_of_values():
    optimizer = js.Optimizer("som-qpso1", [(0, 1)])
    with pytest.raises(ValueError, match="each of 80 points"):
        optimizer.tell(optimizer.init(0), np.zeros(40))


@pytest.mark.parametrize("method", ["pso", "auto"])
def test_debug_nans_finds_the_objectives_and_none_of_ours(method):
    opt = js.Optimizer(method, [(-1, 1)] * 2)
    with jax.debug_nans(True), jax.debug_infs(True):
        state, _ = opt.step(opt.init(0), lambda x: x @ x)
        state, _ = opt.tell(state, opt.ask(state)[0].sum(axis=1))
        assert opt.result(state).nit == 1
        with pytest.raises(FloatingPointError):
            opt.step(state, lambda x: jax.numpy.sqrt(x[0] - 2))
