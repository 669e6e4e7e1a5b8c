import os
import runpy
from pathlib import Path

# Test workers share the cores, and BLAS threads would only compete for them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from scipy import stats

import surrogate_is as sis
from surrogate_is.estimators.base import Estimator
from surrogate_is.study.cli import main
from surrogate_is.workers.execution import Workers

SEED_SHIFT = int(os.environ.get("SEED_SHIFT") or 0)

settings.register_profile(
    "seeded", derandomize=not SEED_SHIFT, max_examples=40, deadline=None, database=None
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Under SEED_SHIFT, let every seed pick other numbers, here and in each process started."""
    if SEED_SHIFT:
        folder = Path(__file__).parent / "seed_shift"
        runpy.run_path(str(folder / "sitecustomize.py"))
        paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
        os.environ["PYTHONPATH"] = os.pathsep.join(paths)
        config.option.hypothesis_seed = SEED_SHIFT


def pytest_report_header():
    return f"seed shift: {SEED_SHIFT}"


@pytest.fixture
def two_normals():
    """Inputs whose sum is N(0, 25)."""
    return sis.Inputs({"a": stats.norm(0, 3), "b": stats.norm(0, 4)})


@pytest.fixture
def in_process(monkeypatch):
    """Spare the command line its worker process, which takes a second or two to start."""
    monkeypatch.setattr(Estimator, "_workers", lambda self: Workers(None, None, False))


@pytest.fixture
def few_chunks(monkeypatch):
    """Cutting each batch into a hundred calls is most of what a study of a cheap loss costs."""
    monkeypatch.setattr("surrogate_is.simulators.function._CHUNKS_PER_BATCH", 2)


@pytest.fixture
def cli(capsys):
    """Run a command in this process. Return its output, or its error output if it should fail."""

    def run(*arguments, fails=False):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == int(fails), err
        return err if fails else out

    return run
