"""Keeping BLAS to one thread: their number changes rounding, and so the runs that are chosen."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)


def one_thread() -> Any:
    """A context without BLAS threads."""
    return _thread_pools().limit(limits=1)
