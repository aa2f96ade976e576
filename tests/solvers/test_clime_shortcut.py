import numpy as np

from orthopanel.solvers import clime
from orthopanel.solvers._clime.columns import dense_clime


def test_the_closed_form_equals_the_simplex_wherever_it_answers():
    rng, answers = np.random.default_rng(0), []
    for _ in range(60):
        columns = rng.normal(size=(40, 5)) + rng.normal(size=(40, 1))
        gram, penalty = np.corrcoef(columns.T), rng.choice([0.0, 1e-4, 1e-2, 0.2])
        weights = dense_clime(gram, penalty)
        answers.append(weights is not None)
        if weights is not None:
            np.testing.assert_allclose(weights.T, clime(gram, penalty), atol=1e-9)
    assert 10 < sum(answers) < 55


def test_it_declines_a_singular_matrix_and_an_inverse_with_zeros():
    assert dense_clime(np.ones((3, 3)), 0.01) is None
    assert dense_clime(np.eye(3), 0.01) is None
