import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswarm.backend import layout

STEPS = {
    "elementwise": lambda x: jnp.where(x > 0.5, jnp.cos(x) ** 2, x * jnp.arange(4.0)[None]),
    "reductions": lambda x: x - x.mean(0, keepdims=True) * x.max(1, keepdims=True) + x.sum(),
    "slices": lambda x: jnp.concatenate([jnp.concatenate([x[:2, 1::2], x[:2, ::2]], 1), x[2:] * 2]),
    "transposes": lambda x: (x.T * 2).T + (x.T @ x).sum(0)[None],
    "no rule": lambda x: jnp.cumsum(jnp.sort(x, axis=0), axis=1)[::-1] + jax.nn.relu(x - 0.5),
    "branch": lambda x: x + jax.lax.switch(jnp.int32(1), [jnp.sin, lambda y: y * y.sum(1, keepdims=True)], x),
    "control flow": lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * x + i, x),
}


@pytest.mark.parametrize("shape", [(3, 6, 4), (4, 4, 4)])
@pytest.mark.parametrize("name", STEPS)
def test_memory_order_changes_no_result(name, shape):
    x = jax.random.uniform(jax.random.key(0), shape)

    def step(state):
        moved = jax.vmap(STEPS[name])(state["x"])
        return {"x": moved, "total": moved.sum(2)}, (moved.min(0), moved + 1)

    state = {"x": x, "total": x.sum(2)}
    held = layout.to_memory_order(state, *shape[1:])
    assert isinstance(held["x"], layout.Swapped)
    actual = layout.from_memory_order(layout.step_in_memory_order(step, held))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6), actual, step(state))
