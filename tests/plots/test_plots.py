"""Figures."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import surrogate_is as sis
from surrogate_is import plots
from tests.helpers import (
    UNSUPPORTED,
    assert_agrees,
    may_warn,
    total,
)

matplotlib.use("Agg")
VAR = sis.VaR(0.99)


@pytest.fixture(scope="module", params=["upper", "lower"])
def fitted(request):
    inputs = sis.Inputs({r"$\bad{$": stats.norm(0, 4), "b": stats.norm(0, 3)})
    estimator = sis.SurrogateIS(VAR, 300, tail=request.param, random_state=0)
    return estimator, estimator.fit(total, inputs, proxy=lambda x: x[:, 0]).estimate()


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_draws_on_the_axes_given(name, fitted):
    estimator, result = fitted
    subject = dict.fromkeys(["held_out", "leaderboard", "chains"], estimator) | {"distortion": VAR}
    ax = Figure().subplots()
    more = [{r"$\bad{$": result}] if name == "tornado" else []
    assert getattr(plots, name)(subject.get(name, result), *more, ax=ax) is ax
    assert ax.has_data() and ax.get_title() and ax.get_xlabel()
    ax.figure.draw_without_rendering()
    if legend := ax.get_legend():
        for other in (ax, ax.title):
            assert not legend.get_window_extent().overlaps(other.get_window_extent())
    with pytest.raises(TypeError):
        getattr(plots, name)("something else", *more)


@pytest.mark.slow
def test_the_exceedance_band_follows_the_true_curve(fitted):
    result = fitted[1]
    ax = plots.exceedance(result)
    values, curve = ax.lines[0].get_data()
    near_level = (curve > 0.005) & (curve < 0.02)
    assert near_level.sum() > 5
    band = ax.collections[0].get_paths()[0].vertices
    for value, estimate in zip(values[near_level], curve[near_level], strict=True):
        ends = band[band[:, 0] == value, 1]
        drawn = sis.Estimate(VAR, estimate, np.nan, ends.min(), ends.max(), 0.95)
        assert_agrees(drawn, stats.norm.sf(abs(value), scale=5))


def test_convergence_ends_at_the_result(fitted):
    calls, values = plots.convergence(fitted[1], ax=Figure().subplots()).lines[1].get_data()
    assert (calls[0], calls[-1], values[-1]) == (50, 300, fitted[1][VAR].value)


def test_notebook_display(fitted):
    estimator, result = fitted
    assert "SurrogateIS" in estimator._repr_html_()
    assert "<table>" in result.contributions(VAR)._repr_html_()


@pytest.mark.parametrize("name", ["exceedance", "held_out", "proposal", "proxy_errors", "weights"])
def test_one_outlier_squashes_no_plot(name, with_outlier):
    estimator, result = with_outlier
    assert result.sample.losses.max() > 1e6
    ax = getattr(plots, name)(estimator if name == "held_out" else result, ax=Figure().subplots())
    assert np.abs([*ax.get_xlim(), *ax.get_ylim()]).max() < 50
    assert {">", "^"} & {line.get_marker() for line in ax.lines}


@pytest.fixture(scope="module")
def with_outlier():
    table = np.random.default_rng(0).standard_normal((1000, 2))
    table[0] = 1e7
    inputs, proxy = sis.Inputs.from_scenarios(table), table[:, 0]
    estimator = sis.SurrogateIS(VAR, 80, rounds=3, random_state=0).fit(total, inputs, proxy=proxy)
    return estimator, estimator.estimate()


def test_a_tornado_ranks_the_what_ifs_and_cuts_one_that_dwarfs_the_rest():
    def result(value, high=None):
        estimate = sis.Estimate(VAR, value, 0.1, value - 0.2, high or value + 0.2, 0.95)
        return sis.Result([estimate], None, n_calls=100, confidence=0.95, tail="upper")

    what_ifs = {"up": result(11, np.inf), "wild": result(1e6), "down": result(7)}
    ax = plots.tornado(result(10), what_ifs, ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["wild", "down", "up"]
    bars = ax.containers[0]
    assert [(bar.get_x(), bar.get_width()) for bar in bars[1:]] == [(10, -3), (10, 1)]
    assert 11 < ax.get_xlim()[1] < 100


@may_warn(UNSUPPORTED)
def test_categories_are_shown_by_name():
    inputs = sis.Inputs({"soil": ["clay"] * 3 + ["$and$"], "load": stats.norm()})
    estimator = sis.CrudeMonteCarlo(VAR, 100, random_state=0)
    result = estimator.fit(lambda x: x[:, 1].astype(float), inputs).estimate()
    ax = plots.proposal(result, "soil", ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["clay", r"\$and\$"]
    assert [bar.get_width() for bar in ax.containers[0]] == pytest.approx([0.75, 0.25], abs=0.01)
