"""Time and memory of `surrogate-is check` on a study whose inputs are the columns of one table."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pipelines.benchmark.isolation import in_fresh_process
from pipelines.tables import Table, make_parser, print_tables
from surrogate_is.study.cli import main
from surrogate_is.tabular.writing import write_table

NAMES = [f"x{column}" for column in range(20)]
FILES = (10_000, "xlsx"), (10_000, "csv"), (100_000, "csv"), (1_000_000, "csv")


def check(folder: Path) -> float:
    """The CPU seconds of this process once it has checked the study."""
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["check", str(folder)]):
            raise RuntimeError("The study was refused.")
    return time.process_time()


def tables(quick: bool, repeats: int) -> Iterator[Table]:
    rows = []
    for count, kind in [(100, "csv")] if quick else FILES:
        with tempfile.TemporaryDirectory() as name:
            folder, rng = Path(name), np.random.default_rng(0)
            values = (rng.normal(size=len(NAMES)).round(6).tolist() for _ in range(count))
            write_table(folder / f"table.{kind}", NAMES, values)
            (folder / "study.toml").write_text(
                'budget = 300\nmeasures = [{ name = "VaR", level = 0.99 }]\n[inputs]\n'
                + "".join(f'{one} = {{ observed = "table.{kind}" }}\n' for one in NAMES)
            )
            runs = [in_fresh_process(check, folder) for _ in range(1 if quick else repeats)]
        seconds, peak = np.median(runs, axis=0).tolist()
        rows.append({"rows": count, "file": kind, "CPU s": seconds, "peak MB": round(peak)})
    yield Table("Checking a study with 20 observed columns", rows, digits=2)


if __name__ == "__main__":
    print_tables(tables, make_parser(__doc__, repeats=1))
