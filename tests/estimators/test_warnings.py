"""An easy, ordinary study gives no warning, or users would learn to ignore them."""

import pytest
from scipy import stats

import surrogate_is as sis
from tests.helpers import total

pytestmark = pytest.mark.usefixtures("few_chunks")

MEASURES = [sis.VaR(0.99), sis.ExpectedShortfall(0.975)]
LAWS = {
    "normal": sis.Inputs([stats.norm(0, 3), stats.norm(0, 4)]),
    "skewed": sis.Inputs([stats.lognorm(0.3), stats.gamma(4)], [[1, 0.5], [0.5, 1]]),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("method", "budget"),
    [
        (sis.SurrogateIS, 100),
        (sis.CrudeMonteCarlo, 5000),
        (sis.AdaptiveIS, 5000),
        (sis.StochasticApproximation, 20_000),
    ],
)
def test_a_sum_of_light_tailed_inputs(method, budget, law):
    result = method(MEASURES, budget, random_state=0).fit(total, LAWS[law]).estimate()
    assert result.warnings == []


def test_a_table_of_scenarios():
    inputs = sis.Inputs.from_scenarios(LAWS["skewed"].sample(10_000, random_state=0))
    result = sis.SurrogateIS(MEASURES, 100, random_state=0).fit(total, inputs).estimate()
    assert result.warnings == []
