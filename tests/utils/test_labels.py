"""Labels and masks are honoured wherever data comes in."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is.models import CreditPortfolio
from surrogate_is.utils.checks import as_floats
from surrogate_is.utils.labels import columns_by_name
from tests.helpers import UNSUPPORTED, may_warn

NORMALS = dict.fromkeys("abc", stats.norm())
MATRIX = pd.DataFrame([[1, 0.1, 0.7], [0.1, 1, 0.3], [0.7, 0.3, 1]], list("abc"), list("abc"))
SHUFFLED = MATRIX.loc[list("cab"), list("cab")]


@pytest.mark.parametrize(
    "given",
    [
        [np.ma.array([1, 99], mask=[0, 1])],
        [[1, np.ma.masked]],
        [[1, pd.NA]],
        np.ma.array([[1, "text"]], mask=[[0, 1]], dtype=object),
        pd.DataFrame({"a": [1], "b": pd.array([None], dtype="Float64")}),
    ],
)
def test_what_is_masked_is_missing(given):
    np.testing.assert_array_equal(as_floats("given", given), [[1, np.nan]])


@pytest.mark.parametrize("given", [pd.to_datetime(["2020-01-01"]), [1j], [10**400]])
def test_what_is_no_real_number_is_refused(given):
    with pytest.raises(TypeError, match="real numbers"):
        as_floats("given", given)


def test_columns_are_found_by_name_unless_they_have_none():
    frame = pd.DataFrame({"id": ["x"], "b": [2], "a": [1]})
    for table in (frame, frame.to_records(), dict(frame), pd.DataFrame([[1, 2]]), [[1, 2]]):
        assert columns_by_name("X", table, ("a", "b")).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"without 'A'\. Did you mean 'a'"):
        columns_by_name("X", frame, ("A", "b"))
    with pytest.raises(ValueError, match="'a' more than once"):
        columns_by_name("X", frame[["a", "a", "b"]], ("a", "b"))


@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX.loc[list("bca"), list("cab")],
        SHUFFLED.reset_index(drop=True),
        SHUFFLED.set_axis(range(3), axis=1),
        pd.DataFrame(MATRIX.to_numpy()).iloc[[2, 0, 1]],
    ],
)
def test_a_correlation_goes_by_its_labels(matrix):
    expected = sis.Inputs(NORMALS, MATRIX.to_numpy()).sample(3, 0)
    np.testing.assert_array_equal(sis.Inputs(NORMALS, matrix).sample(3, 0), expected)


@pytest.mark.parametrize("axes", [["index"], ["columns"], ["index", "columns"]])
def test_a_correlation_with_other_labels_is_refused(axes):
    with pytest.raises(ValueError, match="without 'a'"):
        sis.Inputs(NORMALS, SHUFFLED.rename(**dict.fromkeys(axes, str.upper)))


def test_points_go_by_their_labels_and_none_may_be_missing():
    inputs = sis.Inputs({"a": stats.norm(), "b": [5, 6]})
    assert inputs.transform(pd.DataFrame({"b": [-1], "a": [2]})).tolist() == [[2, 5]]
    with pytest.raises(ValueError, match="without 'b'"):
        inputs.transform(pd.DataFrame({"c": [-1], "a": [2]}))
    with pytest.raises(ValueError, match=r"points\[0, 1\] is masked"):
        inputs.transform(np.ma.array([[0, 0]], mask=[[0, 1]]))
    student = sis.Inputs(NORMALS, df=4)
    frame = pd.DataFrame([[4, 3, 2, 1]], columns=["shock", "c", "b", "a"])
    np.testing.assert_array_equal(student.transform(frame), student.transform([[1, 2, 3, 4]]))


def test_a_transform_may_sort_its_rows_and_order_its_columns():
    def frame(z):
        return pd.DataFrame({"b": 10 * z[:, 0], "a": z[:, 0]}).sort_values("a")

    inputs = sis.Inputs.from_transform(frame, 1, names=["a", "b"])
    assert inputs.transform([[2], [1]]).tolist() == [[2, 20], [1, 10]]
    assert sis.Inputs.from_transform(frame, 1).transform([[2]]).tolist() == [[20, 2]]
    with pytest.raises(ValueError, match="without 'c'"):
        sis.Inputs.from_transform(frame, 1, names=["a", "c"])


@may_warn(UNSUPPORTED)
def test_weights_go_with_the_losses_of_their_labels():
    losses, weights = pd.Series({"x": 0, "y": 10}), pd.Series({"y": 0.25, "x": 0.75})
    assert sis.evaluate(sis.Mean(), losses, weights).value == 2.5
    with pytest.raises(ValueError, match="labels of weights must match losses"):
        sis.evaluate(sis.Mean(), losses, weights.reset_index(drop=True))


def test_a_portfolio_matches_obligors_and_factors():
    exposures, probabilities = pd.Series({"p": 100, "q": 1}), pd.Series({"q": 0.5, "p": 0.01})
    loadings = pd.DataFrame({"a": [0.1, 0.4], "b": 0.0, "c": 0.0}, index=["q", "p"])
    portfolio = CreditPortfolio(exposures, probabilities, loadings, correlation=SHUFFLED)
    assert portfolio.mean == 1.5
    assert portfolio.loadings[:, 0].tolist() == [0.4, 0.1]
    np.testing.assert_array_equal(portfolio.correlation, MATRIX)
    with pytest.raises(ValueError, match="loadings must match default_probabilities"):
        CreditPortfolio([1, 100], probabilities, loadings.rename({"p": "r"}))
