"""The versions that a result depends on."""

import platform
from functools import cache
from importlib import metadata

import surrogate_is


@cache
def library_versions() -> dict[str, str]:
    """Of Python, this package and the libraries that choose the runs."""
    libraries = {
        name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn", "emcee")
    }
    return {
        "python": platform.python_version(),
        "surrogate_is": surrogate_is.__version__,
    } | libraries
