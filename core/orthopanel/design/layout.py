"""A dictionary of regressors in which every column is a number times one level's indicator.

Indicators are never formed: a row is its few numbers and its integer codes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.kernels import add_terms


@dataclass(frozen=True)
class Variable:
    """A numeric regressor: the product of (column − centre) over `columns`, less `offset`.

    With no columns it is the constant 1.
    """

    columns: tuple[str, ...] = ()
    centres: tuple[float, ...] = ()
    offset: float = 0.0

    def times(self, other: "Variable") -> "Variable":
        """The product of two variables that have no offset."""
        return Variable(self.columns + other.columns, self.centres + other.centres)

    def fill(self, out: Floats, numbers: Mapping[str, Floats]) -> None:
        """Writes Π (column − centre) − offset into `out`."""
        if not self.columns:
            out[:] = 1.0
            return
        np.subtract(numbers[self.columns[0]], self.centres[0], out=out)
        for column, centre in zip(self.columns[1:], self.centres[1:], strict=True):
            out *= numbers[column] - centre
        if self.offset:
            out -= self.offset


@dataclass(frozen=True)
class Factor:
    """A categorical regressor, whose levels are all combinations of the levels of some groupings.

    With no groupings it has one level, which holds all rows.
    """

    names: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of combinations."""
        return math.prod(self.sizes)


@dataclass(frozen=True)
class Term:
    """One variable times each level of one factor: the columns from `start` up to `stop`."""

    variable: int
    factor: int
    start: int
    stop: int


@dataclass(frozen=True)
class Rows:
    """Some rows under a layout: the value of each variable, and the code of each factor."""

    # Variables × rows, and factors × rows.
    values: Floats
    codes: Ints

    def take(self, rows: Ints) -> "Rows":
        """A copy of these rows."""
        return Rows(self.values.take(rows, axis=1), self.codes.take(rows, axis=1))


@dataclass(frozen=True)
class Layout:
    """A design matrix's columns, as terms that each multiply one variable by the levels of one factor."""

    variables: list[Variable]
    # The first factor is always the one without groupings.
    factors: list[Factor]
    terms: list[Term]

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.terms[-1].stop

    @property
    def numeric_columns(self) -> list[str]:
        """The data's columns that the variables are made from."""
        return list(dict.fromkeys(name for variable in self.variables for name in variable.columns))

    @property
    def grouping_names(self) -> list[str]:
        """The groupings that the factors are made from."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.names))

    def variable_of(self, column: int) -> int:
        """The variable of the term that starts at this column."""
        return next(term.variable for term in self.terms if term.start == column)

    def repeated(self, times: int) -> "Layout":
        """This many copies side by side, each with variables of its own and all with the same factors."""
        count, size = len(self.variables), self.size
        terms = [
            Term(each.variable + copy * count, each.factor, each.start + copy * size, each.stop + copy * size)
            for copy in range(times)
            for each in self.terms
        ]
        return Layout(self.variables * times, self.factors, terms)

    def terms_by_factor(self) -> dict[int, tuple[Ints, Ints]]:
        """For each factor in use, the variables of its terms and their first columns."""
        grouped: dict[int, list[Term]] = {}
        for term in self.terms:
            grouped.setdefault(term.factor, []).append(term)
        return {
            factor: (np.array([term.variable for term in terms]), np.array([term.start for term in terms]))
            for factor, terms in sorted(grouped.items())
        }

    def term_table(self) -> Ints:
        """Terms × (variable, factor, first column), for compiled loops."""
        return np.array([(term.variable, term.factor, term.start) for term in self.terms], dtype=np.int64)

    def rows(self, numbers: Mapping[str, Floats], codes: Mapping[str, Ints], count: int) -> Rows:
        """Evaluate each variable and factor for `count` rows, from their numbers and groupings' codes."""
        values = np.empty((len(self.variables), count))
        for out, variable in zip(values, self.variables, strict=True):
            variable.fill(out, numbers)
        factor_codes = np.zeros((len(self.factors), count), dtype=np.int32)
        for joint, factor in zip(factor_codes, self.factors, strict=True):
            for position, (name, size) in enumerate(zip(factor.names, factor.sizes, strict=True)):
                if position:
                    joint *= size
                np.add(joint, codes[name], out=joint, casting="unsafe")
        return Rows(values, factor_codes)

    def refill(self, rows: Rows, numbers: Mapping[str, Floats], changed: Mapping[str, Floats]) -> None:
        """Recompute, in place, the variables of `rows` that are made from one of the `changed` columns."""
        for out, variable in zip(rows.values, self.variables, strict=True):
            if not changed.keys().isdisjoint(variable.columns):
                variable.fill(out, {**numbers, **changed})

    def predict(self, rows: Rows, coefficients: Floats, fold: Ints | None = None) -> Floats:
        """Return x′β for each row.

        `coefficients` is one vector for all rows. Given each row's `fold`, it is folds × columns instead.
        """
        count = rows.values.shape[1]
        table = np.ascontiguousarray(np.atleast_2d(coefficients))
        fold = np.zeros(count, dtype=np.uint8) if fold is None else fold
        out = np.zeros(count)
        for factor, (variables, starts) in self.terms_by_factor().items():
            add_terms(out, rows.values, variables, starts, rows.codes[factor], table, fold)
        return out

    def matrix(self, rows: Rows) -> sparse.csr_array:
        """Return the design matrix (rows × columns) in sparse form, with one stored entry for each term."""
        variable, factor, start = self.term_table().T
        columns = rows.codes[factor].T + start
        pointers = np.arange(len(columns) + 1) * len(self.terms)
        entries = (rows.values[variable].T.ravel(), columns.ravel(), pointers)
        return sparse.csr_array(entries, shape=(len(columns), self.size))


@dataclass
class LayoutBuilder:
    """Collects terms into a `Layout`, sharing their variables and factors."""

    _variables: dict[Variable, int] = field(default_factory=dict)
    _factors: dict[Factor, int] = field(default_factory=lambda: {Factor(): 0})
    _terms: dict[tuple[Variable, Factor], Term] = field(default_factory=dict)
    size: int = 0

    def term(self, variable: Variable, factor: Factor) -> Term:
        """The term for this pair, added if it is new."""
        if (variable, factor) not in self._terms:
            self._terms[variable, factor] = Term(
                self._variables.setdefault(variable, len(self._variables)),
                self._factors.setdefault(factor, len(self._factors)),
                self.size,
                self.size + factor.size,
            )
            self.size += factor.size
        return self._terms[variable, factor]

    def build(self) -> Layout:
        """The terms so far, in the order they were added."""
        return Layout(list(self._variables), list(self._factors), list(self._terms.values()))
