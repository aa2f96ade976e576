"""Products that are made in slabs give what dense matrices give, without a copy of the large one."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from orthopanel.design.slabs import add_product, cross_product, product
from orthopanel.solvers.gram import as_dense


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("density", [0.0, 0.03, 1.0])
def test_products_in_slabs(form, density, monkeypatch):
    monkeypatch.setattr("orthopanel.design.slabs._NUMBERS_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    blocks = [sparse.random_array((20, 9), density=density, rng=rng) for _ in range(3)]
    matrix = sparse.block_diag([*blocks, sparse.csr_array((15, 2))], format="csr")
    between = sparse.random_array((75, 75), density=0.1, rng=rng, format="csr")
    short, tall, whole = rng.normal(size=(29, 4)), rng.normal(size=(75, 4)), matrix.toarray()
    for found, expected in [
        (product(matrix, form(short)), whole @ short),
        (add_product(tall.copy(), matrix, form(short)), tall + whole @ short),
        (cross_product(matrix, form(tall)), whole.T @ tall),
        (cross_product(matrix, form(whole), between), whole.T @ between.toarray() @ whole),
    ]:
        np.testing.assert_allclose(as_dense(found), expected, atol=1e-12)


def test_nothing_of_the_size_of_the_table_is_made(monkeypatch):
    monkeypatch.setattr("orthopanel.design.slabs._NUMBERS_AT_ONCE", 10_000)
    table = np.ones((10_000, 50))
    matrix, between = sparse.csr_array(table), sparse.eye_array(len(table), format="csr")
    tracemalloc.start()
    add_product(table, matrix, cross_product(matrix, table, between))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table.nbytes / 4
