"""Compile with numba, and keep the result where there is a place for it."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: object) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            # A service's account may be able to write neither beside the code nor in a home.
            return njit(**options)(function)

    return decorate
