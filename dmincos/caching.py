"""Values that an immutable object computes on first use. They take no lock.

Python 3.11's `cached_property` holds one lock for all instances, so a property that waits for a task deadlocks if that
task reads the same property of another object. Two threads may each compute ours, to the same value.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        def __init__(self, compute: Any) -> None:
            self.compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


def shallow_copy(value: T) -> T:
    """A copy with the same attributes and cached values. `copy.copy` takes five times as long, which a loop notices."""
    vars(other := object.__new__(type(value))).update(vars(value))
    return other


def once(method: Callable[P, T]) -> Callable[P, T]:
    """Cache a method's first result, for a method whose arguments say how to find a value and not which."""
    key = f"_once_{method.__name__}"

    @functools.wraps(method)
    def cached(*arguments: P.args, **keywords: P.kwargs) -> T:
        known = vars(arguments[0])
        return known[key] if key in known else known.setdefault(key, method(*arguments, **keywords))

    return cached
