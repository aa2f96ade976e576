"""`frozen` behaves as a frozen dataclass does."""

import dataclasses
import pickle

import pytest

from orthopanel.design.layout import Factor, Variable


def test_it_compares_prints_and_refuses_changes():
    factor = Factor(("a",), (3,))
    assert {factor: 1}[Factor(("a",), (3,))] == 1
    assert factor != Factor(("a",), (4,)) and Factor() != Variable()
    assert repr(factor) == "Factor(names=('a',), sizes=(3,))"
    assert pickle.loads(pickle.dumps(factor)) == dataclasses.replace(Factor(("a",)), sizes=(3,))
    with pytest.raises(dataclasses.FrozenInstanceError):
        factor.sizes = (4,)
