"""Keeps the linear algebra of a method to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS threads would change the rounding, and so the points, and crawl on a busy machine."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
