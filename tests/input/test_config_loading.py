import copy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from orthopanel.config import limits
from orthopanel.config.loading import apply_overrides, dump_yaml, load_config, parse_config
from orthopanel.config.yaml_format import parse_yaml
from orthopanel.data.sources import source_files
from orthopanel.errors import ConfigError

DATA = "data:\n  path: sales.csv\n"
MODEL = "model:\n  outcome: y\n  treatment: d\n"


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "run.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "run.yaml", overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    text = (DATA + MODEL + "  controls: [Größe, année]\n").replace("\n", newline)
    assert load(text, encoding=encoding).model.controls == ["Größe", "année"]


def test_no_break_spaces_from_a_web_page(load):
    assert load((DATA + MODEL).replace(" ", "\u00a0")) == load(DATA + MODEL)


def test_names_keep_their_spelling(load):
    names = ["no", "on", "2020", "007", "1.10", "2020-01-31", "1e3", "12:30", "1_000", "0x1F", "a:b"]
    config = load(DATA + "  lags: {1.1: 1, 1.10: 02}\n" + MODEL + f"  controls: [{', '.join(names)}]\n")
    assert config.model.controls == names
    assert config.data.lags == {"1.1": [1], "1.10": [1, 2]}


def test_numbers_are_plain_numbers(load):
    config = load(
        DATA + MODEL + "first_stage: {penalty: {value: 1e-3}, params: {a: 1e-3}}\nfolds: {count: 010}"
    )
    for number in (config.first_stage.penalty.value, config.first_stage.params["a"]):
        assert number == 0.001 and type(number) is float
    assert config.folds.count == 10 and type(config.folds.count) is int


def test_empty_sections_mean_defaults(load):
    assert load(DATA + "  lags:\n  read:\n" + MODEL + "  controls:\nfolds:\n") == load(DATA + MODEL)


def test_anchors_and_merges(load):
    config = load(
        DATA + MODEL + "first_stage: &s {penalty: cv, refit: yes}\nsecond_stage: {<<: *s, refit: no}"
    )
    assert (config.second_stage.penalty, config.second_stage.refit, config.first_stage.refit) == (
        "cv",
        False,
        True,
    )


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("folds: {cuont: 3}", ["folds.cuont", "Did you mean 'count'"]),
        ("Folds: {count: 3}", ["unknown key 'Folds'", "'folds'"]),
        ("folds: {draws: 300}", ["'inference.draws'"]),
        ("folds.count: 3", ["'count:' indented below 'folds:'"]),
        ("folds: {count: many}", ["folds.count", "'many'", "whole number ≥ 2"]),
        ("folds: {count: true}", ["folds.count", "true"]),
        ("folds: 5", ["'folds' is 5", "count"]),
        ("debias: {method: clme}", ["clime, ridge or inverse", "Did you mean 'clime'"]),
        ("first_stage: {penalty: 0.1}", ["first_stage.penalty", "plugin, cv, {constant:", "{value:"]),
        ("first_stage: {penalty: {valeu: 1}}", ["Did you mean 'value'"]),
        ("inference: {level: 95}", ["inference.level", "95", "< 1"]),
        ("inference: {draws: 100000000}", [f"{limits.DRAWS:,}"]),
        ("inference: {cluster: [a, b, c]}", ["inference.cluster", "at most 2"]),
        ("execution: {memory_limit: lots}", ["'lots'", "2GB"]),
        ("  controls: [a, true]", ["model.controls", "true", "quotes"]),
        ("  outcome: z", ["line 6", "'model.outcome' is repeated"]),
        ("\tcontrols: a", ["line 6", "tabs"]),
        ('output: "C:\\Users\\me"', ["backslash"]),
        ("output: !!python/object/apply:os.getcwd []", ["tag", "not allowed"]),
        ("output: &a [*a]", ["*a"]),
        ("output: s3://bucket/run", ["URL"]),
        ("---\nfolds: {}", ["second document"]),
        pytest.param(BOMB, ["aliases", "limit"], id="aliases"),
        pytest.param("output: " + "[" * 50_000, ["nesting"], id="nesting"),
        pytest.param("#" * limits.CONFIG_BYTES, ["limit"], id="size"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(load, text, expected):
    with pytest.raises(ConfigError) as caught:
        load(DATA + MODEL + text)
    message = str(caught.value)
    assert "\n" not in message
    for part in ["run.yaml", *expected]:
        assert part in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "is empty"),
        (MODEL, "'data.path' is required"),
        (DATA, "'model' is required"),
        (DATA + "model: {outcom: y, treatment: d}", r"Did you mean 'outcome'\?$"),
        (DATA + "  lags: {y: 99999}\n" + MODEL, "data.lags.y.*99999.*1,000"),
        (DATA + "  lags: {y: [1, 0]}\n" + MODEL, "data.lags.y.*0.*≥ 1"),
        (DATA + "  read: {encoding: klingon}\n" + MODEL, "data.read.encoding"),
        (DATA + "  calendar: {step: fortnight}\n" + MODEL, "data.calendar.step"),
    ],
)
def test_incomplete_and_wrong_data_sections(load, text, expected):
    with pytest.raises(ConfigError, match=expected):
        load(text)


def test_paths_follow_where_they_were_written(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert load(DATA + MODEL).output is None
    config = load(DATA + MODEL + "output: ~/run")
    assert (config.data.path, config.output) == (str(tmp_path / "sales.csv"), str(tmp_path / "home/run"))
    config = load(DATA + MODEL + "output: run", "data.path=*.csv")
    assert (config.data.path, config.output) == (str(tmp_path / "here/*.csv"), str(tmp_path / "run"))


def test_glob_characters_in_the_configs_folder_are_literal(tmp_path):
    for name in ("study [2]", "study 2"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a.csv").write_text("x\n1\n")
    (tmp_path / "study [2]/run.yaml").write_text("data: {path: '*.csv'}\n" + MODEL)
    assert source_files(load_config(tmp_path / "study [2]/run.yaml").data.path) == [
        tmp_path / "study [2]/a.csv"
    ]


def test_overrides(load):
    config = load(
        DATA + MODEL + "first_stage: {penalty: cv}",
        "first_stage.penalty.value=1e-3",
        "model.controls=[a, 007]",
        "data.where=name = 'lot #1'",
        'data.lags."pop.total"=2',
    )
    assert config.first_stage.penalty.value == 0.001
    assert config.model.controls == ["a", "007"]
    assert (config.data.where, config.data.lags) == ("name = 'lot #1'", {"pop.total": [1, 2]})
    with pytest.raises(ConfigError, match=r"key\.path=value"):
        load(DATA + MODEL, "folds.count")
    with pytest.raises(ConfigError, match=r"--set.*folds\.count"):
        load(DATA + MODEL, "folds.count=1")


def test_an_override_does_not_reach_through_an_alias(load):
    config = load(
        DATA + MODEL + "first_stage: &s {penalty: cv}\nsecond_stage: *s", "first_stage.penalty=plugin"
    )
    assert config.second_stage.penalty == "cv"


def test_dicts_are_left_unchanged():
    given = {"data": {"path": Path("a.csv")}, "model": {"outcome": "y", "treatment": ("d",)}, "folds": None}
    before = copy.deepcopy(given)
    config = parse_config(given)
    assert apply_overrides(given, ["model.outcome=z"])["model"]["outcome"] == "z"
    assert given == before
    assert config.data.path == "a.csv" and parse_config(config) == config


def test_a_dict_that_contains_itself_is_refused():
    given = {}
    given["data"] = given
    with pytest.raises(ConfigError, match="nesting"):
        parse_config(given)


WORDS = (
    st.sampled_from(["no", "1e-3", "008", "1.10", "2020-01-01", "~", "<<", "1_000", "*", "", "+.5"])
    | st.text()
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)
# The deadline and this health check both measure the machine's speed.
REPEATABLE = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)


@REPEATABLE
@given(st.dictionaries(WORDS, VALUES, max_size=4))
def test_dumped_yaml_reads_back(mapping):
    for found in (parse_yaml(dump_yaml(mapping), "text"), yaml.safe_load(dump_yaml(mapping))):
        assert list(found.items()) == list(mapping.items())


KEYS = [
    "data",
    "data.lags",
    "data.lags.y",
    "data.read.quote",
    "data.calendar.step",
    "model.reference",
    "output",
]
KEYS += [
    "debias.penalty",
    "inference.cluster",
    "inference.contrasts.a",
    "first_stage.params",
    "model.treatment",
]


@REPEATABLE
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_gives_a_config_or_names_its_key(key, value):
    mapping = section = {"model": {"outcome": "y", "treatment": "d"}}
    *parents, last = key.split(".")
    for parent in parents:
        section = section.setdefault(parent, {})
    section[last] = value
    try:
        config = parse_config(mapping)
    except ConfigError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert parse_config(parse_yaml(dump_yaml(config.model_dump()), "text")) == config


def test_start_up_imports_nothing_heavy():
    code = (
        "import sys, orthopanel.config.loading;"
        "from orthopanel.data.sources import source_files, match_column;"
        "print({'polars', 'numpy', 'pyarrow', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
