"""Figures, and the report that holds them."""

import base64
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import surrogate_is as sis
from surrogate_is import plots
from surrogate_is.results.precision import crude_runs
from tests.helpers import assert_agrees, total

matplotlib.use("Agg")
VAR = sis.VaR(0.99)


@pytest.fixture(scope="module", params=["upper", "lower"])
def fitted(request):
    inputs = sis.Inputs({r"$\bad{$": stats.norm(0, 4), "b": stats.norm(0, 3)})
    estimator = sis.SurrogateIS(VAR, 300, tail=request.param, random_state=0).fit(total, inputs)
    return estimator, estimator.estimate()


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_draws_on_the_axes_given(name, fitted):
    estimator, result = fitted
    subject = dict.fromkeys(["held_out", "leaderboard", "chains"], estimator) | {"distortion": VAR}
    ax = Figure().subplots()
    assert getattr(plots, name)(subject.get(name, result), ax=ax) is ax
    assert ax.has_data() and ax.get_title() and ax.get_xlabel()
    ax.figure.draw_without_rendering()
    with pytest.raises(TypeError):
        getattr(plots, name)("something else")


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


def test_crude_runs_of_a_crude_sample_are_its_own(two_normals):
    measures = [sis.Mean(), sis.ExpectedShortfall(0.9), sis.TailProbability(-5)]
    estimator = sis.CrudeMonteCarlo(measures, 5000, tail="lower", random_state=0)
    result = estimator.fit(total, two_normals).estimate()
    for estimate in result.values():
        assert crude_runs(estimate, result.sample, "lower") == pytest.approx(5000, rel=0.02)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("method", ["SurrogateIS", "StochasticApproximation"])
def test_report_is_self_contained_and_escapes_text(method, tmp_path, cli):
    study, out, trap = tmp_path / "<i>.toml", tmp_path / "report.html", "<script>alert(1)</script>"
    study.with_name("model.py").write_text(
        f"def loss(seed, **x):\n    if seed % 97 == 0: raise OSError({trap!r})\n"
        "    return sum(x.values())"
    )
    study.write_text(f"""budget = 400\nseed = 11\non_failure = "bound"\nmethod = "{method}"
        measures = [{{ name = "VaR", level = 0.9 }}]
        inputs."{trap}" = {{ distribution = "norm" }}
        simulator.function = "model.py:loss" """)
    assert "nothing to report" in cli("report", study, "--out", out, fails=True)
    cli("run", study)
    assert "own file or store" in cli(
        "report", study, "--out", study.with_suffix(".store"), fails=True
    )
    cli("report", study, "--out", out)
    page = Page(out.read_text())
    assert not page.tags & {"script", "link", "i"}
    assert re.search(rf"seed11.*numpy {np.__version__}.*{re.escape(trap)}", page.text, re.DOTALL)
    assert "crude runs for the same precision" in page.text
    if method == "SurrogateIS":
        assert f"raised OSError: {trap}" in page.text
        assert "about 1,200" in page.text
        assert len(page.sources) == 9
    for source in page.sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(
            b"\x89PNG"
        )
