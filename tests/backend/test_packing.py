import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.packing import pack, unpack


def test_every_kind_of_leaf_comes_back_bit_for_bit(dtype):
    tree = {
        "floats": jnp.array([[np.nan, -0.0], [-np.inf, 1 / 3]], dtype),
        "counts": jnp.array([-1, np.iinfo(jnp.result_type(int)).max]),
        "narrow": (jnp.int8([-128, 5]), jnp.float16([-1.5, 2]), jnp.ones(2, jnp.bfloat16)),
        "flags": jnp.array([[[True], [False]], [[False], [True]]]),
        "empty": jnp.zeros((2, 0)),
        "large": jnp.ones((2, 2**17)),
        "complex": jnp.complex64([1j, 2]),
        "nothing": None,
    }
    packed = jax.jit(pack)(tree)
    assert packed.words.shape == (2, 7)

    def described(leaf):
        return leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()

    assert jax.tree.map(described, jax.jit(unpack)(packed)) == jax.tree.map(described, tree)


def test_keys_are_left_as_they_are():
    keys = jax.random.split(jax.random.key(0))
    assert (unpack(pack((keys, jnp.zeros(2))))[0] == keys).all()
