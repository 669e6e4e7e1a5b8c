"""A result as text, JSON, HTML and a DataFrame."""

import json

import pytest

import surrogate_is as sis
from tests.helpers import (
    UNSUPPORTED,
    total,
)

VAR, ES = sis.VaR(0.9), sis.ExpectedShortfall(0.9)


def test_result_formats(two_normals, capsys):
    deep = sis.VaR(0.9999)
    estimator = sis.CrudeMonteCarlo([VAR, deep], 200, random_state=0, progress=True)
    with pytest.warns(sis.RiskWarning, match=UNSUPPORTED):
        result = estimator.fit(total, two_normals).estimate()
    assert "/200" in capsys.readouterr().err
    first, second = json.loads(result.to_json())["estimates"]
    assert (first["measure"], first["value"], second["high"]) == (
        "VaR(0.9)",
        result[VAR].value,
        None,
    )
    assert result.to_frame().loc["VaR(0.9)", "low"] == result[VAR].confidence_interval.low
    assert "cannot support VaR(0.9999)" in str(result)
    assert "<td>VaR(0.9)</td>" in result._repr_html_()
    with pytest.raises(KeyError, match="evaluate"):
        result[ES]
