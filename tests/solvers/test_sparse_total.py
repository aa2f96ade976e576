import numpy as np
import pytest
from scipy import sparse

from orthopanel.design import sparse_total


@pytest.mark.parametrize("waiting", [0, 1e9])
@pytest.mark.parametrize("density", [0.0, 0.02, 0.9])
def test_it_equals_the_plain_sum_with_each_place_once(monkeypatch, waiting, density):
    monkeypatch.setattr(sparse_total, "_WAITING_ENTRIES", waiting)
    parts = [sparse.random_array((30, 20), density=density, format="csr", rng=seed) for seed in range(7)]
    total = sparse_total.SparseTotal()
    for part in parts:
        total.add(part)
    found, expected = total.value(), sum(part.toarray() for part in parts)
    assert found.toarray() == pytest.approx(expected)
    assert found.nnz == np.count_nonzero(expected)
