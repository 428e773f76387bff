import numpy as np
import pytest

from jaxswarm.analysis.significance import holm, rank_test


def test_holm_on_a_worked_example():
    np.testing.assert_allclose(holm([0.01, 0.04, 0.03, 0.005, 0.9]), [0.04, 0.09, 0.09, 0.025, 0.9])


def test_the_effect_is_the_share_of_pairs_won():
    first, second = np.random.default_rng(0).integers(0, 5, (2, 20)) + np.array([[0], [1]])
    wins = np.mean(first[:, None] < second) + np.mean(first[:, None] == second) / 2
    assert rank_test(first, second).effect == pytest.approx(wins)
    assert rank_test(np.arange(4.0), np.arange(4.0) + 9) == (pytest.approx(2 / 70), 1)
    assert rank_test(np.ones(5), np.ones(5)) == (1, 0.5)
