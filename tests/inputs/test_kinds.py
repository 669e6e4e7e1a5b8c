"""Constants, categories, whole numbers and observed columns, from the inputs to the store."""

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import surrogate_is as sis
from surrogate_is.study.config.inputs import make_inputs
from surrogate_is.utils.codes import without_text
from tests.helpers import (
    assert_agrees,
)

LAWS = {"load": stats.norm(), "g": 9.81, "soil": ["sand", "sand", "clay"], "piles": [2, 4], "n": 3}
SITE = sis.Inputs(LAWS)
MEAN = sis.Mean()


def crude(budget=20, **options):
    return sis.CrudeMonteCarlo(MEAN, budget, random_state=0, **options)


def test_a_per_run_function_gets_each_kind_as_it_was_stated():
    seen = []

    def loss(**inputs):
        seen.append(inputs)
        return inputs["load"] + inputs["piles"] * (inputs["soil"] == "clay")

    result = crude(2000).fit(sis.FunctionSimulator(loss, vectorized=False), SITE).estimate()
    assert_agrees(result[MEAN], 1.0, df=np.inf)
    assert {tuple(map(type, one.values())) for one in seen} == {(float, float, str, int, int)}
    assert {(one["g"], one["n"]) for one in seen} == {(9.81, 3)}
    assert SITE.dimension == 3


def test_arrays_hold_categories_as_text_and_are_otherwise_floats():
    def loss(x):
        return x[:, 0] + x[:, 3] * (x[:, 2] == "clay")

    assert_agrees(crude(2000).fit(loss, SITE).estimate()[MEAN], 1.0, df=np.inf)
    x = SITE.sample(50, random_state=0)
    assert set(x[:, 2]) == {"clay", "sand"}
    numbers = without_text("x", x, SITE.names, SITE.codes).astype(float)
    assert (numbers[:, 2] == (x[:, 2] == "clay")).all()
    counts = sis.Inputs([stats.poisson(3), [1, 2]])
    assert crude().fit(None, counts).ask().inputs.dtype == counts.sample(2).dtype == float


@pytest.mark.parametrize(
    ("law", "is_whole"),
    [
        (stats.randint(1, 9), True),
        (stats.Binomial(n=4, p=0.5), True),
        (np.array([1, 2]), True),
        (stats.poisson(3, loc=0.5), False),
        ([1.0, 2.0], False),
        (2.0, False),
    ],
)
def test_which_inputs_are_whole(law, is_whole):
    assert sis.Inputs([law]).codes == ({"x1": ()} if is_whole else {})


def test_constants_alone_serve_a_stochastic_simulator():
    simulator = sis.FunctionSimulator(lambda x, seed: x[:, 0] + seed / 2**31, stochastic=True)
    assert_agrees(
        crude(500).fit(simulator, sis.Inputs({"g": 9.81})).estimate()[MEAN], 10.31, df=np.inf
    )


def test_ask_gives_text_and_tell_checks_its_echo():
    # Forty runs are all on sand once in ten million.
    estimator = crude(40).fit(None, SITE)
    runs = estimator.ask()
    assert set(runs.inputs[:, 2]) == {"clay", "sand"}
    table = pd.DataFrame(runs.inputs, columns=runs.names).assign(loss=np.arange(40.0))
    with pytest.raises(ValueError, match=r"is '\w+', but run \d+ has soil = '\w+'"):
        estimator.tell(runs.run_id, table.assign(soil=sorted(table.soil)))
    estimator.tell(runs.run_id[:1], table.iloc[0])
    estimator.tell(runs.run_id[:9], table[["soil", "loss"]][:9])
    estimator.tell(runs.run_id, table.assign(run_id=runs.run_id))
    assert estimator.estimate()[MEAN].value == pytest.approx(19.5)


def frank(theta):
    return pv.Bicop(family=pv.families.frank, parameters=np.array([[theta]]))


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ({}, {"soil": ["sand", "peat"]}, "categories of the input 'soil'"),
        ({"soil": [0, 1]}, {}, "categories of the input 'soil'"),
        ({}, {"soil": ["sand"] * 1000 + ["clay"] * 1001}, "law of the input 'soil'"),
        ({}, {"g": 9.8100001}, "law of the input 'g'"),
        ({"copula": frank(2.0)}, {"copula": frank(2.001)}, "copula"),
        ({}, {"rank_correlation": [[1, 0.001], [0.001, 1]]}, "copula"),
    ],
)
def test_the_store_notices_a_change(before, after, named, tmp_path):
    def inputs(changes):
        laws = {"piles": [2, 4], "g": 9.81, "soil": ["sand", "clay"]}
        dependence = {key: value for key, value in changes.items() if key not in laws}
        return sis.Inputs(
            {name: changes.get(name, law) for name, law in laws.items()}, **dependence
        )

    asked = [crude(store=tmp_path / "store").fit(None, inputs(before)).ask() for _ in range(2)]
    assert asked[0].inputs.tolist() == asked[1].inputs.tolist()
    with pytest.raises(sis.StoreError, match=named):
        crude(store=tmp_path / "store").fit(None, inputs(after))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (["clay", 3], "entry 1 is 3"),
        (pd.Series(["clay", None]), "entry 1 is None"),
        (["clay", " "], "only names"),
        ("clay", r"write \['clay'\]"),
        (np.nan, "finite"),
        (stats.norm(9.81, 0), "write 9.81"),
    ],
)
def test_bad_constants_and_categories_are_named(law, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sis.Inputs({"soil": law})


@pytest.mark.parametrize("cells", [["1.5", "2.5"], ["1,5", "2,5"], ["1.5", "2.5", "n/a"]])
def test_numerals_as_text_warn(cells):
    with pytest.warns(sis.RiskWarning, match="numbers"):
        sis.Inputs([cells])


def test_two_spellings_of_a_category_warn():
    with pytest.warns(sis.RiskWarning, match="both 'sand' and 'Sand '"):
        sis.Inputs([["sand", "clay", "Sand "]])


ROWS = np.random.default_rng(0).standard_normal((200, 2))
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.mark.parametrize(
    "marginals",
    [
        FRAME,
        {"a": FRAME.a, "z": stats.norm(), "b": FRAME["b"]},
        {"a": FRAME.a.to_numpy(), "b": FRAME.b.to_numpy()},
        dict(zip("ab", ROWS.T, strict=True)),
        FRAME.assign(b=FRAME.a + FRAME.b).to_dict("list"),
        FRAME.assign(b=np.where(FRAME.b > 0, "up", "down")),
        FRAME.assign(b=FRAME.a),
    ],
)
def test_columns_of_one_table_warn_that_its_rows_are_torn_apart(marginals):
    with pytest.warns(sis.RiskWarning, match="'a', 'b'.*torn apart.*from_scenarios"):
        inputs = sis.Inputs(marginals)
    assert len(inputs._warnings()) == 1
    assert set(inputs.sample(20, random_state=0)[:, 0]) <= set(FRAME.a)


@pytest.mark.parametrize(
    "marginals",
    [
        [FRAME.a, stats.norm()],
        [FRAME.a, FRAME.a],
        [ROWS[:, 0].copy(), ROWS[:, 1].copy()],
        [list(range(50)), list(range(50, 100))],
        [[1, 2, 4], ["a", "b", "c"]],
    ],
)
def test_lists_of_their_own_do_not(marginals):
    assert not sis.Inputs(marginals)._warnings()


def test_a_study_file_has_the_same_kinds(tmp_path):
    (tmp_path / "sites.csv").write_text("ground,piles,depth\nsand,2,1.5\nclay,4,2.5\nsand,4,9\n")
    column = {"observed": "sites.csv"}
    entries = {"g": 9.81, "soil": ["wet", "dry"], "ground": column, "piles": column}
    entries["depth"] = {"observed": "./sites.csv", "high": 3}
    inputs = make_inputs({"inputs": entries}, tmp_path)
    assert inputs.codes == {"soil": ("wet", "dry"), "ground": ("sand", "clay"), "piles": ()}
    assert inputs.transform(np.full((1, 4), 5)).tolist() == [[9.81, 1, 1, 4, 2.5]]
    (warning,) = inputs._warnings()
    assert "'ground', 'piles', 'depth'" in warning and "[scenarios]" in warning
    assert not make_inputs({"inputs": {"piles": column}}, tmp_path)._warnings()
    (tmp_path / "noted.csv").write_text("ground,piles\nsand,2\nclay,4\nSource: a survey,\n")
    with pytest.raises(ValueError, match="may be a note"):
        make_inputs({"inputs": {"ground": {"observed": "noted.csv"}}}, tmp_path)
    with pytest.raises(ValueError, match="move it above"):
        make_inputs({"inputs": entries | {"df": 4}}, tmp_path)
