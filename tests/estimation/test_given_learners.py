"""Seeds and weights reach the estimators that a caller passes, however they are wrapped."""

import pytest
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

import orthopanel
from orthopanel import ConfigError
from orthopanel.stages.s3_first_stage.learners.scikit import seeded_copy
from small_panels import effect, fit, make_panel, settings

FRAME = make_panel(units=10, periods=20)


def estimate(learner, seed=0, **data):
    config = settings(data=data, model={"heterogeneity": []}, folds={"count": 4, "seed": seed})
    return effect(orthopanel.fit(FRAME, config, learner=learner), "all")["estimate"]


@pytest.mark.parametrize(
    "learner",
    [RandomForestRegressor(2), make_pipeline(StandardScaler(), ExtraTreeRegressor())],
    ids=["forest", "pipeline"],
)
def test_a_learner_without_a_seed_takes_that_of_the_folds(learner):
    before = learner.get_params()
    assert estimate(learner, seed=1) == estimate(learner, seed=1) != estimate(learner, seed=2)
    assert learner.get_params() == before


def test_a_learner_keeps_a_seed_of_its_own():
    own = make_pipeline(StandardScaler(), ExtraTreeRegressor(random_state=7))
    assert estimate(own, seed=1) == estimate(make_pipeline(StandardScaler(), ExtraTreeRegressor()), seed=7)


def test_every_nested_part_gets_a_different_seed():
    vote = VotingRegressor([("a", ExtraTreeRegressor()), ("b", ExtraTreeRegressor())])
    search = GridSearchCV(vote, {"a": [ExtraTreeRegressor()]}, cv=KFold(shuffle=True))
    copy = seeded_copy(search, 2**32 - 1)
    parts = [*dict(copy.estimator.estimators).values(), *copy.param_grid["a"], copy.cv]
    assert {part.random_state for part in parts} == {2**32 - 1, 0, 1, 2}
    assert search.cv.random_state is None and search.param_grid["a"][0].random_state is None


def test_weights_reach_the_last_step():
    scaled = make_pipeline(StandardScaler(), LinearRegression())
    expected = estimate(LinearRegression(), weight="w")
    for learner in (
        scaled,
        make_pipeline(StandardScaler(), scaled),
        TransformedTargetRegressor(scaled),
        GridSearchCV(scaled, {}, cv=2),
    ):
        assert estimate(learner, weight="w") == pytest.approx(expected, abs=1e-9)


def test_weights_reach_it_under_metadata_routing_too():
    scaled = make_pipeline(StandardScaler(), LinearRegression())
    config = settings(data={"weight": "w"}, folds={"count": 4}, execution={"threads": 1})
    with config_context(enable_metadata_routing=True):
        routed = orthopanel.fit(FRAME, config, learner=scaled)
    assert routed.records() == orthopanel.fit(FRAME, config, learner=scaled).records()


def test_a_learner_that_takes_no_weights_is_named():
    with pytest.raises(ConfigError, match=r"KNeighborsRegressor takes no weights\. Remove data\.weight"):
        estimate(make_pipeline(StandardScaler(), KNeighborsRegressor()), weight="w")


def test_the_neural_network_takes_weights():
    first_stage = {"learner": "neural_network", "params": {"hidden_layer_sizes": [2]}}
    results = fit(FRAME, data={"weight": "w"}, first_stage=first_stage, folds={"count": 4})
    row = effect(results, "a")
    assert abs(row["estimate"] + 1) < 3 * row["std_error"]
