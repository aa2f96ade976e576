import pytest

from orthopanel.pricing import rule_costs


@pytest.fixture
def without_costs(monkeypatch):
    """The rules' costs take most of a short list's time, and have tests of their own."""
    monkeypatch.setattr(rule_costs, "_looser_rules", lambda *_: ())
