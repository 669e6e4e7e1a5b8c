"""The option book under pipelines/, on QuantLib."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

from pipelines.option_book import book, compare, market
from tests.helpers import assert_agrees

ROWS = 2000


def loss_at(moves):
    return book.loss(**dict(zip(book.FACTORS, moves, strict=True)))


@pytest.mark.parametrize("position", [one for one in book.BOOK if one.barrier])
def test_the_book_is_continuous_where_an_option_is_knocked_in_or_out(position):
    moves = np.zeros((2, len(book.FACTORS)))
    at_barrier = np.log(position.barrier / book.SPOT)
    moves[:, book.FACTORS.index(position.share)] = at_barrier - 1e-9, at_barrier + 1e-9
    assert loss_at(moves[0]) == pytest.approx(loss_at(moves[1]), abs=0.1)


def test_the_proxy_is_right_to_second_order():
    moves = 0.1 * market.moves(20)
    up, down = (np.array([loss_at(row) for row in sign * moves]) for sign in (1, -1))
    proxy_up, proxy_down = book.delta_gamma(moves), book.delta_gamma(-moves)
    # Delta alone decides the odd part, and gamma the even part.
    for sign in (-1, 1):
        part, proxy = up + sign * down, proxy_up + sign * proxy_down
        assert np.abs(part - proxy).max() < 0.02 * np.abs(part).max()


def test_the_book_is_valued_elsewhere_through_xlsx(cli, tmp_path):
    folder = Path(book.__file__).parent
    shutil.copy(folder / "book.py", tmp_path)
    market.write_scenarios(tmp_path / "scenarios.csv", ROWS)
    study, batch = tmp_path / "study.toml", tmp_path / "batch.xlsx"
    text = (folder / "study.toml").read_text().partition("[simulator]")[0]
    study.write_text(text.replace("budget = 300", "budget = 100\noptions = { rounds = 3 }"))
    table, valued = market.moves(ROWS), []
    for _ in range(3):
        cli("ask", study, "--out", batch)
        workbook = openpyxl.load_workbook(batch)
        sheet = workbook.active
        # The valuation system knows only its own scenarios, and adds a column.
        sheet.delete_cols(1)
        (header, *rows), column = sheet.values, sheet.max_column + 1
        assert header == ("scenario_id", *book.FACTORS, "seed")
        sheet.cell(1, column, "loss")
        for number, (scenario, *moves, _) in enumerate(rows, start=2):
            assert len(scenario) == 5 and moves == table[int(scenario) - 1].tolist()
            sheet.cell(number, column, loss_at(moves))
            valued.append(scenario)
        workbook.save(batch)
        assert f"Recorded {len(rows)} new" in cli("tell", study, batch)
    status = json.loads(cli("status", study, "--json"))
    assert status["complete"] and len(set(valued)) == len(valued) == 100
    truths = compare.by_sorting(np.array([loss_at(row) for row in table]))
    proxies = compare.by_sorting(book.delta_gamma(table))
    for estimate, truth, proxy in zip(status["estimates"], truths, proxies, strict=True):
        assert_agrees(SimpleNamespace(**estimate), truth)
        assert estimate["high"] < proxy
