"""The versions that a result depends on."""

import platform
from functools import cache

__version__ = "0.2.0"


@cache
def library_versions() -> dict[str, str]:
    """Of Python, this package and the libraries that choose the runs."""
    from importlib import metadata  # Slow to import, and every command reads this file.

    versions = {"python": platform.python_version(), "surrogate_is": __version__}
    libraries = ("numpy", "scipy", "scikit-learn", "emcee")
    return versions | {name: metadata.version(name) for name in libraries}
