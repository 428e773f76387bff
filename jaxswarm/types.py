"""Type aliases."""

from typing import Any, TypeAlias

import jax
import numpy as np

Tree: TypeAlias = Any  # any pytree
Array: TypeAlias = jax.Array | np.ndarray
