"""Sums of a dictionary's columns, and of their products, over groups of rows. All of them add up."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import add_rows_by, cells_of
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.layout import Layout, Rows

# From this many products in a row, BLAS beats the compiled loop.
_BLAS_PRODUCTS = 400
_FIRST = np.zeros(1, dtype=np.int64)


def block_products(
    layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int
) -> sparse.csr_array:
    """Return X′WX for each block, stacked in one sparse matrix. `block` gives each row's block.

    Row j · blocks + b of the result holds row j of block b's matrix.
    """
    pieces = []
    for left, right, in_block, products, mirrored in _product_cells(layout, rows, weight, block, blocks):
        for one, other in [(left, right), (right, left)][: 1 + mirrored]:
            pieces.append((one * blocks + in_block, other, products))
    matrix = from_entries(pieces, (layout.size * blocks, layout.size))
    matrix.eliminate_zeros()
    # Without a copy, it would keep the room of the zeros and repeats that are gone.
    return matrix.copy()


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
    weights = np.ones((1, len(group))) if weight is None else np.ascontiguousarray(weight)[None, :]
    pieces, terms = [], layout.terms_by_factor()
    host = _host_of_plain_terms(terms)
    for factor in (each for each in terms if each or not host):
        size, members = layout.factors[factor].size, [factor, 0] if factor == host else [factor]
        variables = np.unique(np.concatenate([terms[each][0] for each in members]))
        cell, keys = cells_of(group, groups, rows.codes[factor], size)
        sums = np.zeros((len(keys), 1, len(variables)))
        add_grouped_products(sums, cell, weights, _FIRST, rows.values, variables, False)
        for each in members:
            own, starts = terms[each]
            columns = keys[:, None, None] % layout.factors[each].size + starts
            pieces.append((keys[:, None, None] // size, columns, sums[:, :, np.searchsorted(variables, own)]))
    return from_entries(pieces, (groups, layout.size))


def grouped_products(values: Floats, weight: Floats | None, group: Ints, groups: int) -> Floats:
    """Groups × series × series: Σ w · x x′ over each group's rows, where `values` is series × rows."""
    out, every = np.zeros((groups, len(values), len(values))), np.arange(len(values))
    add_grouped_products(
        out, group, values if weight is None else values * weight, every, values, every, True
    )
    return out


def from_entries(pieces: Sequence[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> sparse.csr_array:
    """Build a sparse matrix from pieces of (row numbers, column numbers, values). Repeats are added up.

    Within a piece, the three arrays are broadcast to one shape.
    """
    kind = sparse.get_index_dtype(maxval=max(shape))
    spread = (
        np.broadcast_arrays(rows.astype(kind), columns.astype(kind), each) for rows, columns, each in pieces
    )
    rows, columns, values = (np.concatenate(each, axis=None) for each in zip(*spread, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _product_cells(
    layout: Layout, rows: Rows, weight: Floats | None, block: Ints, blocks: int
) -> Iterator[tuple[Ints, Ints, Ints, Floats, bool]]:
    """The non-zero entries of X′WX by block, for one pair of factors at a time.

    Yields their row numbers, column numbers, blocks and values, which broadcast to cells × left variables ×
    right variables. Only one triangle is given, so a last flag says whether to add the transposed entries.
    """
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
    """Find a factor that interacts with at least half of the terms that have no grouping, if there is one.

    Those plain terms' sums can then be added up from this host's sums by level, which saves a pass.
    """
    plain = terms[0][0] if 0 in terms else ()
    if not 0 < len(plain) ** 2 < _BLAS_PRODUCTS:
        return None
    return next((f for f, (own, _) in terms.items() if f and 2 * len({*plain} & {*own}) >= len(plain)), None)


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
    filled, totals = add_rows_by(keys // size, blocks, products)
    above = np.zeros((len(filled), 1, 1), dtype=np.int64)
    yield (
        above + plain_starts[:, None],
        plain_starts,
        filled[:, None, None],
        totals[:, plain[:, None], plain],
        False,
    )
    yield plain_starts[:, None], level + own_starts, in_block, products[:, plain[:, None], own], True
    yield level + own_starts[:, None], level + own_starts, in_block, products[:, own[:, None], own], False
