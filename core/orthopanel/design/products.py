"""Sums of a dictionary's columns, and of their products, over groups of rows. All of them add up."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.kernels import add_grouped_products, number_cells
from orthopanel.design.layout import Layout, Rows

# From this many products in a row, BLAS beats the compiled loop.
_BLAS_PRODUCTS = 400
_FIRST = np.zeros(1, dtype=np.int64)


def block_products(
    layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int
) -> sparse.csr_array:
    """X′WX for each block. Row j · blocks + b holds row j of block b's matrix."""
    first, second, values = [], [], []
    kind = np.int32 if layout.size * blocks < 2**31 else np.int64
    for left, right, in_block, products, mirrored in _product_cells(layout, rows, weight, block, blocks):
        left, right = np.broadcast_arrays(left, right)
        for one, other in [(left, right), (right, left)][: 1 + mirrored]:
            first.append((one * blocks + in_block).astype(kind).ravel())
            second.append(other.astype(kind).ravel())
            values.append(products.ravel())
    entries = (np.concatenate(values), (np.concatenate(first), np.concatenate(second)))
    matrix = sparse.csr_array(entries, shape=(layout.size * blocks, layout.size))
    matrix.eliminate_zeros()
    return _compact(matrix)


def dense_products(layout: Layout, rows: Rows, weight: Floats | None) -> Floats:
    """X′WX over all rows."""
    out = np.zeros((layout.size, layout.size))
    one_block = np.zeros(rows.values.shape[1], dtype=np.uint8)
    for left, right, _, products, mirrored in _product_cells(layout, rows, weight, one_block, 1):
        out[left, right] = products
        if mirrored:
            out[right, left] = products
    return out


def group_sums(
    layout: Layout, rows: Rows, weight: Floats | None, group: Ints, groups: int
) -> sparse.csr_array:
    """Groups × columns: the weighted sum of each column over each group's rows."""
    group = group.astype(np.int64, copy=False)
    weights = (
        np.ones((1, len(group))) if weight is None else np.require(weight, requirements=["C", "W"])[None, :]
    )
    first, second, values = [], [], []
    terms = layout.terms_by_factor()
    host = _host_of_plain_terms(terms)
    for factor in (each for each in terms if each or not host):
        size, members = layout.factors[factor].size, [factor, 0] if factor == host else [factor]
        variables = np.unique(np.concatenate([terms[each][0] for each in members]))
        cell, keys = cells_of(group, groups, rows.codes[factor], size)
        sums = np.zeros((len(keys), 1, len(variables)))
        add_grouped_products(sums, cell, weights, _FIRST, rows.values, variables, False)
        for each in members:
            own, starts = terms[each]
            first.append(np.repeat(keys // size, len(own)))
            second.append(np.add.outer(keys % layout.factors[each].size, starts).ravel())
            values.append(sums[:, 0, np.searchsorted(variables, own)].ravel())
    entries = (np.concatenate(values), (np.concatenate(first), np.concatenate(second)))
    return _compact(sparse.csr_array(entries, shape=(groups, layout.size)))


def cells_of(major: Ints, major_size: int, minor: Ints, minor_size: int) -> tuple[Ints, Ints]:
    """Each row's cell, and each cell's key: major · minor_size + minor."""
    most = min(len(major), major_size * minor_size)
    slots = np.full(1 << (2 * most).bit_length(), -1, dtype=np.int32)
    keys, cell = np.empty(most, dtype=np.int64), np.empty(len(major), dtype=np.int32)
    major, minor = np.require(major, np.int64, ["C", "W"]), np.require(minor, np.int32, ["C", "W"])
    return cell, keys[: number_cells(major, minor, minor_size, slots, keys, cell)]


def _product_cells(
    layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int
) -> Iterator[tuple[Ints, Ints, Ints, Floats, bool]]:
    """For each pair of factors: left columns, right columns, blocks and products, which broadcast
    to cells × left variables × right variables; and whether their mirror image is still owed."""
    terms = layout.terms_by_factor()
    weighted = rows.values if weight is None else rows.values * weight
    majors: dict[int, Ints] = {}
    if host := _host_of_plain_terms(terms) if len(block) else None:
        yield from _hosted_cells(layout, rows, weighted, block, blocks, host)
    for left, right in combinations_with_replacement(terms, 2):
        if host and {left, right} <= {0, host}:
            continue
        (left_variables, left_starts), (right_variables, right_starts) = terms[left], terms[right]
        left_size, right_size = layout.factors[left].size, layout.factors[right].size
        if left not in majors:
            majors = {left: block.astype(np.int64) * left_size + rows.codes[left]}
        cell, keys = cells_of(majors[left], blocks * left_size, rows.codes[right], right_size)
        products = np.zeros((len(keys), len(left_variables), len(right_variables)))
        if products[:1].size >= _BLAS_PRODUCTS and len(cell) >= 8 * len(keys):
            order = np.argsort(cell, kind="stable")
            for number, members in enumerate(np.split(order, np.cumsum(np.bincount(cell))[:-1])):
                one, other = (
                    weighted[np.ix_(left_variables, members)],
                    rows.values[np.ix_(right_variables, members)],
                )
                products[number] = one @ other.T
        else:
            add_grouped_products(
                products, cell, weighted, left_variables, rows.values, right_variables, left == right
            )
        major, right_level = np.divmod(keys[:, None, None], right_size)
        in_block, left_level = np.divmod(major, left_size)
        yield left_level + left_starts[:, None], right_level + right_starts, in_block, products, left != right


def _host_of_plain_terms(terms: dict[int, tuple[Ints, Ints]]) -> int | None:
    """A factor with slopes on most of the plain variables. Their sums then follow from its levels' sums."""
    plain = terms[0][0] if 0 in terms else ()
    if not 0 < len(plain) ** 2 < _BLAS_PRODUCTS:
        return None
    return next(
        (f for f, (own, _) in terms.items() if f and 2 * np.isin(plain, own).sum() >= len(plain)), None
    )


def _hosted_cells(
    layout: Layout, rows: Rows, weighted: Floats, block: Ints, blocks: int, host: int
) -> Iterator[tuple[Ints, Ints, Ints, Floats, bool]]:
    """`_product_cells` of the plain terms and the host's, from one loop over the rows."""
    terms, size = layout.terms_by_factor(), layout.factors[host].size
    (plain, plain_starts), (own, own_starts) = terms[0], terms[host]
    variables = np.union1d(plain, own)
    cell, keys = cells_of(block, blocks, rows.codes[host], size)
    products = np.zeros((len(keys), len(variables), len(variables)))
    add_grouped_products(products, cell, weighted, variables, rows.values, variables, True)
    plain, own = np.searchsorted(variables, plain), np.searchsorted(variables, own)
    in_block, level = np.divmod(keys[:, None, None], size)
    filled, place = np.unique(keys // size, return_inverse=True)
    totals = sparse.csr_array((np.ones(len(keys)), (place, np.arange(len(keys))))) @ products.reshape(
        len(keys), -1
    )
    totals, above = totals.reshape(-1, *products.shape[1:]), np.zeros((len(filled), 1, 1), dtype=np.int64)
    yield (
        above + plain_starts[:, None],
        plain_starts,
        filled[:, None, None],
        totals[:, plain[:, None], plain],
        False,
    )
    yield plain_starts[:, None], level + own_starts, in_block, products[:, plain[:, None], own], True
    yield level + own_starts[:, None], level + own_starts, in_block, products[:, own[:, None], own], False


def _compact(matrix: sparse.csr_array) -> sparse.csr_array:
    if max(*matrix.shape, matrix.nnz) < 2**31:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
