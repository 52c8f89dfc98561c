"""Log-determinants, solves and variances of a sparse matrix, as functions that PyTorch can differentiate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np

from dmincos.autodiff.core import TOO_MANY_DERIVATIVES, Core
from dmincos.calls.signatures import Array, Constraints, public
from dmincos.errors import InputError

try:
    import torch
    from torch.autograd import forward_ad
except ModuleNotFoundError as error:
    raise ImportError(
        "dmincos.torch needs PyTorch, which is the extra `torch` of dmincos: pip install torch"
    ) from error

__all__ = ["Model", "analyze"]


class _Function(torch.autograd.Function):
    """Runs a `function` of `Core`. Its tensors have the same leading axes, which `vmap` adds.

    `tangent` takes the core, the saved tensors, and the tangents of the arguments.
    """

    function: ClassVar[Callable[..., np.ndarray]]
    tangent: ClassVar[Callable[..., torch.Tensor]]

    @classmethod
    def forward(cls, core: Core, *tensors: torch.Tensor) -> torch.Tensor:
        found = cls.function(core, *(each.numpy(force=True) for each in tensors))
        return torch.from_numpy(found).to(tensors[0].device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        context.core = inputs[0]
        context.save_for_backward(inputs[1])
        context.save_for_forward(inputs[1])

    @classmethod
    def vmap(cls, batch: Any, axes: tuple[Any, ...], core: Core, *tensors: torch.Tensor) -> tuple[torch.Tensor, int]:
        moved = (
            each.expand(batch.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(tensors, axes[1:])
        )
        return cls.apply(core, *moved), 0

    @classmethod
    def jvp(cls, context: Any, _: None, *tangents: torch.Tensor) -> torch.Tensor:
        # PyTorch switches forward mode off in here, which would silently make jacfwd(jacfwd(f)) zero.
        with forward_ad._set_fwd_grad_enabled(mode=True):
            primals = (forward_ad.unpack_dual(each).primal for each in context.saved_tensors)
            return cls.tangent(context.core, *primals, *tangents)


class _Logdet(_Function):
    function = Core.logdet

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, cotangent[..., None] * _Entries.apply(context.core, *context.saved_tensors)

    @staticmethod
    def tangent(core: Core, values: torch.Tensor, direction: torch.Tensor) -> torch.Tensor:
        return (_Entries.apply(core, values) * direction).sum(-1)


class _Entries(_Function):
    function = Core.entries

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, _EntriesDerivative.apply(context.core, *context.saved_tensors, cotangent)

    @staticmethod
    def tangent(core: Core, values: torch.Tensor, direction: torch.Tensor) -> torch.Tensor:
        return _EntriesDerivative.apply(core, values, direction)


class _EntriesDerivative(_Function):
    function = Core.entries_derivative

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError(TOO_MANY_DERIVATIVES)

    tangent = backward


def _places(core: Core, device: torch.device) -> tuple[torch.Tensor, ...]:
    return tuple(torch.tensor(each, device=device) for each in (core.coordinates.rows, core.coordinates.columns))


class _Solve(_Function):
    function = Core.solve

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        context.core = inputs[0]
        context.save_for_backward(inputs[1], output)
        context.save_for_forward(inputs[1], output)

    @classmethod
    def vmap(cls, batch: Any, axes: tuple[Any, ...], core: Core, *tensors: torch.Tensor) -> tuple[torch.Tensor, int]:
        """A batch of columns for one matrix is solved as one block."""
        if axes[1] is not None:
            return super().vmap(batch, axes, core, *tensors)
        columns = tensors[1].movedim(axes[2], -1)
        return cls.apply(core, tensors[0], columns.flatten(-2)).reshape(columns.shape), columns.ndim - 1

    @staticmethod
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[None, torch.Tensor | None, torch.Tensor]:
        values, x = context.saved_tensors
        y = _Solve.apply(context.core, values, cotangent)
        if not context.needs_input_grad[1]:
            return None, None, y
        rows, columns = _places(context.core, x.device)
        return None, (y[..., rows, :] * x[..., columns, :] + y[..., columns, :] * x[..., rows, :]).sum(-1) / -2, y

    @staticmethod
    def tangent(
        core: Core, values: torch.Tensor, x: torch.Tensor, direction: torch.Tensor, change: torch.Tensor
    ) -> torch.Tensor:
        rows, columns = _places(core, x.device)
        for target, source in (rows, columns), (columns, rows):
            change = change.index_add(-2, target, direction[..., None] * x[..., source, :] / -2)
        return _Solve.apply(core, values, change)


def _in_float64(array: Any, name: str) -> torch.Tensor:
    tensor = array if isinstance(array, torch.Tensor) else torch.tensor(np.asarray(array))
    if tensor.is_complex():
        raise InputError(f"{name} must be real, not {tensor.dtype}")
    return tensor.double()


class Model:
    """What `analyze` returns: functions of a sparse matrix's `values`, a vector in the order of `rows` and `columns`.

    Each returns float64, and raises `ConvergenceError` if the matrix is not positive definite, or if `rtol` is missed.

    Attributes
    ----------
    rows, columns : ndarray
        Those of `A.tocoo()`.
    """

    def __init__(self, core: Core) -> None:
        self._core, self.rows, self.columns = core, core.coordinates.rows.copy(), core.coordinates.columns.copy()

    def _checked(self, values: Any) -> torch.Tensor:
        self._core.require_values(tuple((values := _in_float64(values, "values")).shape))
        return values

    def logdet(self, values: Any) -> torch.Tensor:
        """The natural logarithm of the determinant. It has first and second derivatives."""
        return _Logdet.apply(self._core, self._checked(values))

    def solve(self, values: Any, b: Any) -> torch.Tensor:
        """A⁻¹b, for a vector or a matrix. It has derivatives of any order, in both arguments."""
        self._core.require_columns(tuple((b := _in_float64(b, "b")).shape))
        return _Solve.apply(self._core, self._checked(values), b.reshape(len(b), -1)).reshape(b.shape)

    def inverse_entries(self, values: Any) -> torch.Tensor:
        """The inverse's entries at `rows` and `columns`. They have first derivatives."""
        return _Entries.apply(self._core, self._checked(values))

    def inverse_diagonal(self, values: Any) -> torch.Tensor:
        """The inverse's diagonal. It has first derivatives."""
        return self.inverse_entries(values)[self._core.coordinates.diagonal]


@public
def analyze(A: Array, constraints: Constraints = None, rtol: float = 1e-6) -> Model:
    """Order and analyse a sparse pattern once, for matrices whose values PyTorch will supply.

    Parameters
    ----------
    A, constraints, rtol
        As in `dmincos.jax.analyze`.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        A or an option cannot be used.
    """
    return Model(Core(A, constraints, rtol, gives_nan=False))
