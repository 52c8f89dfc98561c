"""What `analyze` returns, in either framework."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from dmincos.autodiff.functions import PatternFunctions
from dmincos.errors import InputError

T = TypeVar("T", bound=Any)


class Model(ABC, Generic[T]):
    """Functions of a sparse matrix's `values`, which is a vector in the order of `rows` and `columns`.

    Attributes
    ----------
    rows, columns : ndarray
        Those of `A.tocoo()`.
    """

    _analyze: ClassVar[Callable[..., Any]]

    def __init__(self, functions: PatternFunctions) -> None:
        self._functions = functions
        self.rows, self.columns = functions.coordinates.rows.copy(), functions.coordinates.columns.copy()

    @abstractmethod
    def _in_float64(self, array: Any, name: str) -> T:
        """The framework's own array."""

    @abstractmethod
    def _apply(self, name: str, *arrays: T) -> T:
        """One of the `PatternFunctions`, with its rules for derivatives."""

    def _checked(self, array: Any, name: str) -> T:
        if sp.issparse(array):
            advice = "pass its entries in the model's order" if name == "values" else "pass b.toarray()"
            raise InputError(f"{name} must be a dense array, not a sparse matrix; {advice}")
        return self._in_float64(array, name)

    def _values(self, values: Any) -> T:
        shape, count = tuple((values := self._checked(values, "values")).shape), len(self._functions.coordinates.rows)
        if shape != (count,):
            hint = "; for several sets of values, use vmap" if shape[-1:] == (count,) else ""
            raise InputError(
                f"values must be a vector with one number for each of the {count} entries that A stores, in the "
                f"order of model.rows and model.columns, but its shape is {shape}{hint}"
            )
        return values

    def logdet(self, values: Any) -> T:
        """The natural logarithm of the determinant. It has first and second derivatives."""
        return self._apply("logdet", self._values(values))

    def solve(self, values: Any, b: Any) -> T:
        """A⁻¹b, for a vector or a matrix. It has derivatives of any order, in both arguments."""
        shape, n = tuple((b := self._checked(b, "b")).shape), self._functions.n
        if len(shape) not in (1, 2) or shape[0] != n:
            raise InputError(
                f"b must be a vector or a matrix with one row for each of the {n} unknowns, but its shape is {shape}"
            )
        return self._apply("solve", self._values(values), b if len(shape) == 2 else b[:, None]).reshape(shape)

    def inverse_entries(self, values: Any) -> T:
        """The inverse's entries at `rows` and `columns`. They have first derivatives."""
        return self._apply("entries", self._values(values))

    def inverse_diagonal(self, values: Any) -> T:
        """The inverse's diagonal. It has first derivatives."""
        return self.inverse_entries(values)[self._functions.coordinates.diagonal]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle is a call of the public `analyze`, so it needs no format of its own."""
        functions, places = self._functions, self._functions.coordinates
        pattern = sp.coo_array((np.ones(len(places.rows)), (places.rows, places.columns)), (functions.n,) * 2)
        return type(self)._analyze, (pattern, functions.constraints, functions.options.rtol)
