import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswarm.backend import platform
from jaxswarm.core import draws


@pytest.mark.parametrize("words", ["inline", "pairs", "halves"])
@pytest.mark.parametrize("shape", [(), (1,), (7,), (5, 3), (4, 60), (2, 3, 3)])
def test_every_way_to_compute_words_gives_the_generators_own(monkeypatch, words, shape):
    key, size = np.uint32([3, 4]), int(np.prod(shape))
    monkeypatch.setattr(platform, "_CPU", platform._CPU._replace(words=words))
    with jax.disable_jit():  # the caches of traces do not know of the patch
        drawn = draws.bits(key, shape, stream=2)
    stream = np.stack(draws.threefry(key, np.arange(size, dtype=np.uint32), np.uint32(2)), axis=1).ravel()
    np.testing.assert_array_equal(drawn, stream[:size].reshape(shape, order="F" if shape == (5, 3) else "C"))


@pytest.mark.parametrize("shape", [(5, 3), (4, 60), (7,)])
def test_platforms_draw_the_same_numbers(shape, dtype):
    def drawn(name):
        with platform.tuned_for(name):
            return draws.uniform(jax.random.key(1), shape, dtype), draws.weights(jax.random.key(1), shape, dtype)

    jax.tree.map(np.testing.assert_array_equal, drawn("cpu"), drawn("gpu"))


def test_a_trace_for_one_platform_is_not_reused_for_another():
    block = jax.jit(lambda: platform.tuning().block)
    with platform.tuned_for("cpu"):
        assert block() == 1
        with platform.tuned_for("gpu"):
            assert block() > 1
        assert block() == 1


@pytest.mark.parametrize("count", [1, 16, 17, 40, 127, 128, 129])
def test_total_is_the_sum(count):
    rows = jnp.arange(3 * count, dtype=jnp.int32).reshape(count, 3) ** 2
    np.testing.assert_array_equal(jax.jit(platform.total)(rows), np.sum(rows, axis=0, dtype=np.int32), strict=True)
