"""Log-determinants, solves and variances of a sparse matrix, as functions that PyTorch can differentiate."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np

from dmincos.autodiff.functions import TOO_MANY_DERIVATIVES, PatternFunctions, result_shape
from dmincos.autodiff.model import Model
from dmincos.calls.signatures import Array, Constraints, public
from dmincos.errors import InputError

try:
    import torch
    from torch import Tensor
    from torch.autograd import forward_ad
except ModuleNotFoundError as error:
    raise ImportError("dmincos.torch needs PyTorch, the extra `torch` of dmincos: pip install torch") from error

__all__ = ["analyze"]

# An operator takes no Python object, so it is given a model's number.
_numbers, _numbered = itertools.count(), weakref.WeakValueDictionary[int, PatternFunctions]()


@torch.library.custom_op("dmincos::run", mutates_args=())
def _run(number: int, name: str, values: Tensor, other: Tensor | None) -> Tensor:
    """One of the `PatternFunctions`. PyTorch's tracers would take a result from NumPy for a constant."""
    arrays = (each.numpy(force=True) for each in (values, other) if each is not None)
    return torch.from_numpy(_numbered[number](name, *arrays)).to(values.device)


@_run.register_fake
def _traced(number: int, name: str, values: Tensor, other: Tensor | None) -> Tensor:
    return values.new_empty(result_shape(name, *(each.shape for each in (values, other) if each is not None)))


class _Function(torch.autograd.Function):
    """The rules for the function with that `label`. Its tensors have the same leading axes, which `vmap` adds.

    `tangent` takes the model, the saved tensors, and the tangents of the arguments.
    """

    label: ClassVar[str]
    tangent: ClassVar[Callable[..., Tensor]]

    @classmethod
    def forward(cls, model: TorchModel, *tensors: Tensor) -> Tensor:
        return _run(model._number, cls.label, tensors[0], tensors[1] if tensors[1:] else None)

    @classmethod
    def setup_context(cls, context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.model, saved = inputs[0], (inputs[1], output) if cls is _Solve else inputs[1:2]
        context.save_for_backward(*saved)
        context.save_for_forward(*saved)

    @classmethod
    def vmap(cls, batch: Any, axes: tuple[Any, ...], model: TorchModel, *tensors: Tensor) -> tuple[Tensor, int]:
        moved = (
            each.expand(batch.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(tensors, axes[1:])
        )
        return cls.apply(model, *moved), 0

    @classmethod
    def jvp(cls, context: Any, _: None, *tangents: Tensor) -> Tensor:
        # PyTorch switches forward mode off in here, which would silently make jacfwd(jacfwd(f)) zero.
        with forward_ad._set_fwd_grad_enabled(mode=True):
            primals = (forward_ad.unpack_dual(each).primal for each in context.saved_tensors)
            return cls.tangent(context.model, *primals, *tangents)


class _Logdet(_Function):
    label = "logdet"

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        return None, cotangent[..., None] * _Entries.apply(context.model, *context.saved_tensors)

    @staticmethod
    def tangent(model: TorchModel, values: Tensor, direction: Tensor) -> Tensor:
        return (_Entries.apply(model, values) * direction).sum(-1)


class _Entries(_Function):
    label = "entries"

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        return None, _Entries.tangent(context.model, context.saved_tensors[0], cotangent)

    @staticmethod
    def tangent(model: TorchModel, values: Tensor, direction: Tensor) -> Tensor:
        return _Derivative.apply(model, _Final.apply(model, values), direction)


class _Final(_Function):
    """The identity, for values in which no further derivative can be taken. It raises only if one is."""

    @staticmethod
    def forward(model: TorchModel, values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError(TOO_MANY_DERIVATIVES)

    tangent = backward


class _Derivative(_Function):
    """It is linear in its direction, and its own adjoint. Its values are `_Final`."""

    label = "entries_derivative"

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _Derivative.apply(context.model, *context.saved_tensors, cotangent)

    @staticmethod
    def tangent(model: TorchModel, values: Tensor, _: Tensor, direction: Tensor) -> Tensor:
        return _Derivative.apply(model, values, direction)


class _Solve(_Function):
    label = "solve"

    @classmethod
    def vmap(cls, batch: Any, axes: tuple[Any, ...], model: TorchModel, *tensors: Tensor) -> tuple[Tensor, int]:
        """A batch of columns for one matrix is solved as one block."""
        if axes[1] is not None:
            return super().vmap(batch, axes, model, *tensors)
        columns = tensors[1].movedim(axes[2], -1)
        return cls.apply(model, tensors[0], columns.flatten(-2)).reshape(columns.shape), columns.ndim - 1

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[None, Tensor | None, Tensor]:
        values, x = context.saved_tensors
        y = _Solve.apply(context.model, values, cotangent)
        if not context.needs_input_grad[1]:
            return None, None, y
        one, other = (y.index_select(-2, i) * x.index_select(-2, j) for i, j in context.model._mirrored(x.device))
        return None, (one + other).sum(-1) / -2, y

    @staticmethod
    def tangent(model: TorchModel, values: Tensor, x: Tensor, direction: Tensor, change: Tensor) -> Tensor:
        for i, j in model._mirrored(x.device):
            change = change.index_add(-2, i, direction[..., None] * x.index_select(-2, j) / -2)
        return _Solve.apply(model, values, change)


_FUNCTIONS = {each.label: each for each in (_Logdet, _Solve, _Entries)}


@public
def analyze(A: Array, constraints: Constraints = None, rtol: float = 1e-6) -> Model[Tensor]:
    """Order and analyse a sparse pattern once, for matrices whose values PyTorch will supply.

    Parameters
    ----------
    A, constraints, rtol
        As in `dmincos.jax.analyze`.

    Returns
    -------
    Model
        It has `rows` and `columns`, and the functions `logdet`, `solve`, `inverse_diagonal` and `inverse_entries`.
        Each gives float64, and raises `ConvergenceError` if the matrix is not positive definite, or `rtol` is missed.

    Raises
    ------
    InputError
        A or an option cannot be used.
    """
    return TorchModel(PatternFunctions(A, constraints, rtol, gives_nan=False))


class TorchModel(Model[Tensor]):
    _analyze = analyze

    def __init__(self, functions: PatternFunctions) -> None:
        super().__init__(functions)
        self._number = next(_numbers)
        _numbered[self._number] = functions

    def _mirrored(self, device: torch.device) -> list[tuple[Tensor, ...]]:
        """The rows and the columns, and then the other way round."""
        places = self._functions.coordinates
        pair = tuple(torch.as_tensor(each, device=device) for each in (places.rows, places.columns))
        return [pair, pair[::-1]]

    def _in_float64(self, array: Any, name: str) -> Tensor:
        tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.array(array, order="C"))
        if tensor.is_complex():
            raise InputError(f"{name} must be real, not {tensor.dtype}")
        return tensor.double()

    def _apply(self, name: str, *arrays: Tensor) -> Tensor:
        return _FUNCTIONS[name].apply(self, *arrays)
