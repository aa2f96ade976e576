import numpy as np
import pytest

from orthopanel.errors import ConfigError, DataError
from orthopanel.solvers.ridge import plain_inverse, ridge_inverse


def random_gram(n, d):
    rows = np.random.default_rng(0).standard_normal((n, d))
    return rows.T @ rows / n


def test_ridge_inverts_a_singular_matrix_and_leaves_it_unchanged():
    gram = random_gram(5, 12)
    np.testing.assert_allclose(ridge_inverse(gram, 0.1) @ (gram + 0.1 * np.eye(12)), np.eye(12), atol=1e-12)
    np.testing.assert_array_equal(gram, random_gram(5, 12))


def test_ridge_refuses_a_penalty_that_cannot_work():
    with pytest.raises(DataError, match="singular"):
        ridge_inverse(random_gram(5, 12), 0.0)
    with pytest.raises(ConfigError, match="zero or more"):
        ridge_inverse(np.eye(2), -0.5)


def test_plain_inverse_does_not_depend_on_units():
    gram, scale = random_gram(50, 12), 10 ** np.linspace(-9, 9, 12)
    scales = np.outer(scale, scale)
    inverse = plain_inverse(gram * scales)
    np.testing.assert_allclose(inverse * scales, np.linalg.inv(gram), atol=1e-12)
    np.testing.assert_array_equal(inverse, inverse.T)


@pytest.mark.parametrize(
    "gram",
    [random_gram(11, 12), np.diag([1.0, 0.0]), np.ones((2, 2)), np.ones((2, 2)) + 1e-14 * np.eye(2)],
)
def test_a_singular_matrix_has_no_plain_inverse(gram):
    assert plain_inverse(gram) is None
