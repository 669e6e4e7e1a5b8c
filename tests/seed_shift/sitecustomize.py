"""Mix SEED_SHIFT into every seed that `np.random.default_rng` is given.

Under a shift, conftest.py runs this file and puts its folder on PYTHONPATH, so that Python runs it
in each process that a test starts. SciPy's `random_state=0` does not go through `default_rng`, so
a test gives SciPy a generator.
"""

import functools
import importlib.machinery
import linecache
import os
import re
import sys

SHIFT = int(os.environ.get("SEED_SHIFT") or 0)


def is_constant(frame):
    """Whether the package or the option book spells the seed out, as in `default_rng(0)`.

    Such a seed defines a portfolio with reference values, or a probe that stores remember.
    """
    module = frame.f_globals.get("__name__", "")
    return module.startswith(("surrogate_is.", "pipelines.option_book.")) and re.search(
        r"default_rng\(\d+\)", linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    )


def shift_seeds(random):
    unshifted, shift = random.default_rng, SHIFT
    running = (random.Generator, random.BitGenerator, random.RandomState)

    @functools.wraps(unshifted)
    def default_rng(seed=None):
        if seed is None or isinstance(seed, running) or is_constant(sys._getframe(1)):
            return unshifted(seed)
        if not isinstance(seed, random.SeedSequence):
            seed = random.SeedSequence(seed)
        return unshifted(random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, shift)))

    default_rng.is_shifted = True
    if not hasattr(unshifted, "is_shifted"):
        random.default_rng = default_rng


class ShiftOnImport:
    """Wait for NumPy: importing it here would come before a worker limits its threads."""

    def find_spec(self, name, path, target=None):
        if name != "numpy.random":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def exec_module(module):
            execute(module)
            shift_seeds(module)

        spec.loader.exec_module = exec_module
        return spec


if SHIFT and "numpy.random" in sys.modules:
    shift_seeds(sys.modules["numpy.random"])
elif SHIFT:
    sys.meta_path.insert(0, ShiftOnImport())
