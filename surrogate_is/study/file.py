"""A study file: what to estimate, of which inputs, with which simulator."""

import inspect
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import surrogate_is
from surrogate_is.checks import Floats, check_keys, check_positive, import_extra, nearest
from surrogate_is.estimators.base import Estimator
from surrogate_is.estimators.driver import Driver
from surrogate_is.inputs import Inputs
from surrogate_is.simulators.base import Simulator
from surrogate_is.store.stored import read_facts
from surrogate_is.study.sections import (
    make_inputs,
    make_measure,
    read_earlier_runs,
)
from surrogate_is.study.settings import expect, naming, read_settings
from surrogate_is.study.simulator_section import make_simulator

_REQUIRED = ["budget", "measures", "inputs"]
_PASSED_ON = ["budget", "confidence", "tail", "n_jobs", "on_failure"]
_OTHER = ["seed", "rtol", "method", "options", "store", "scheduler", "simulator"]
_OF_INPUTS = ["correlation", "df", "pivots"]
_METHODS = ["SurrogateIS", "CrudeMonteCarlo", "AdaptiveIS", "StochasticApproximation"]


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study file. Its simulator is built only when asked for, as it may be elsewhere."""

    path: Path
    text: str
    settings: dict[str, Any]
    estimator: Estimator
    inputs: Inputs
    pivots: tuple[Floats, Floats] | None
    rtol: float | None

    @classmethod
    def read(cls, path: Path) -> "Study":
        path = path / "study.toml" if path.is_dir() else path
        with naming(path):
            text, settings = read_settings(path)
        return cls._of(path, text, settings)

    @classmethod
    def _of(cls, path: Path, text: str, settings: dict[str, Any]) -> "Study":
        folder = path.parent
        with naming(path):
            check_keys("The study", settings, [*_REQUIRED, *_PASSED_ON, *_OTHER, *_OF_INPUTS])
            if missing := [key for key in _REQUIRED if key not in settings]:
                raise ValueError(
                    f"The study needs {' and '.join(missing)}. Plain settings go above the first "
                    "[section]; surrogate-is init writes an example."
                )
            inputs, pivots = make_inputs(settings, folder), None
            if "pivots" in settings:
                file = expect("pivots", settings["pivots"], str, '"earlier_runs.csv"')
                pivots = read_earlier_runs(folder / file, inputs.names)
            rtol = check_positive("rtol", settings["rtol"]) if "rtol" in settings else None
            return cls(path, text, settings, _make_estimator(settings, path), inputs, pivots, rtol)

    def simulator(self) -> Simulator | None:
        if "simulator" not in self.settings:
            return None
        with naming(self.path):
            return make_simulator(self.settings["simulator"], self.path, self.inputs.names)

    def open(
        self,
        simulator: Simulator | None = None,
        *,
        accept_changes: bool = False,
        lenient: bool = False,
    ) -> Driver:
        """Attach the estimator to the store. Nothing runs, and no store is made yet."""
        estimator: Any = self.estimator
        given = [] if self.pivots is None else [self.pivots]
        with naming(self.path):
            plan = estimator._make_plan(estimator._make_task(self.inputs), *given)
            estimator._start(plan, simulator, accept_changes, lenient=lenient)
        estimator._isolates = True
        estimator._driver.may_stop_early = self.rtol is not None
        estimator._driver.ledger.extra_facts = {"study": self.text}
        return estimator._driver

    def open_as_stored(self) -> tuple["Study", Driver, list[str]]:
        """The study as it was when it last wrote to the store, its driver, and what has changed."""
        store = Path(str(self.estimator.store))
        facts, then = read_facts(store), self
        # Python records no study file, and the tables that an old one names may be gone.
        with suppress(KeyError, OSError, TypeError, ValueError):
            settings = tomllib.loads(facts["study"])
            # A store must not get to name a Python file for us to run.
            if all(
                one in self.settings["measures"] or ".py:" not in str(one)
                for one in settings["measures"]
            ):
                then = Study._of(self.path, facts["study"], settings)
                then.estimator.store = store
        driver = then.open(lenient=True)
        now = self.estimator._identity(self.estimator._make_task(self.inputs), lenient=True)
        return then, driver, now.changes(facts, driver.ledger.rounds)

    def is_complete(self, driver: Driver) -> bool:
        return driver.complete or (not driver.ledger.n_pending and driver.is_precise(self.rtol))

    @contextmanager
    def workers(self) -> Iterator[None]:
        """Connect to the study's Dask scheduler, if it names one."""
        if "scheduler" not in self.settings:
            yield
            return
        address = expect("scheduler", self.settings["scheduler"], str, '"tcp://127.0.0.1:8786"')
        with import_extra("distributed", "A scheduler").Client(
            address, set_as_default=False
        ) as client:
            self.estimator.executor = client
            yield


def _make_estimator(settings: dict[str, Any], path: Path) -> Estimator:
    method = str(settings.get("method", "SurrogateIS"))
    if method not in _METHODS:
        raise ValueError(f"There is no method {method!r}. {nearest(method, _METHODS)}")
    if "pivots" in settings and method != "SurrogateIS":
        raise ValueError(f"pivots train a surrogate, and {method} has none. Leave them out.")
    kind, shared = getattr(surrogate_is, method), inspect.signature(Estimator.__init__).parameters
    options = expect("options", settings.get("options", {}), dict, "{ cv = 3 }")
    own = [name for name in inspect.signature(kind).parameters if name not in shared]
    check_keys(f"[options] of {method}", options, own)
    listed = expect("measures", settings["measures"], list, '[{ name = "VaR", level = 0.995 }]')
    store = expect("store", settings.get("store", f"{path.stem}.store"), str, '"study.store"')
    seed = settings.get("seed")
    if seed is not None and (type(seed) is not int or seed < 0):
        raise ValueError(f"seed is {seed!r}. Write a whole number from 0 up.")
    return kind(
        [make_measure(entry, path.parent) for entry in listed],
        random_state=seed,
        store=path.parent / store,
        **{key: settings[key] for key in _PASSED_ON if key in settings},
        **options,
    )
