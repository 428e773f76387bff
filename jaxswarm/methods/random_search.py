"""Random search: the control that any method should beat."""

from jaxswarm.algorithms.population import RandomSearch
from jaxswarm.components.initializers import Initializer
from jaxswarm.methods.revisions import recipe


@recipe(revision=1)
def random_search(population: int = 40, *, initializer: str | Initializer = "uniform") -> RandomSearch:
    """Random search: `population` new points from the whole box in each generation."""
    return RandomSearch(population=population, initializer=initializer)
