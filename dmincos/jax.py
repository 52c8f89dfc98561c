"""Log-determinants, solves and variances of a sparse matrix, as functions that JAX can compile and differentiate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmincos.autodiff.core import TOO_MANY_DERIVATIVES, Core
from dmincos.calls.signatures import Array, Constraints, public
from dmincos.errors import InputError

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir
except ModuleNotFoundError as error:
    raise ImportError("dmincos.jax needs JAX, which is the extra `jax` of dmincos: pip install jax") from error

__all__ = ["Model", "analyze"]


def _primitive(function: Callable[..., np.ndarray], shape_of: Callable[..., tuple[int, ...]]) -> Primitive:
    """A primitive that runs a function of `Core`. Its arguments have the same leading axes, which `vmap` adds."""
    primitive = Primitive("dmincos_" + function.__name__)

    def run(*arrays: Any, core: Core) -> jax.Array:
        return jnp.asarray(function(core, *map(np.asarray, arrays)))

    def lower(context: Any, *operands: Any, core: Core) -> Any:
        # `jax.pure_callback` would add 30 µs to each call, which a small matrix notices.
        def call(*arrays: np.ndarray) -> tuple[np.ndarray]:
            return (function(core, *arrays),)

        types = context.avals_in, context.avals_out
        return mlir.emit_python_callback(
            context, call, None, list(operands), *types, has_side_effect=False, returns_token=False
        )[0]

    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda *arrays, core: arrays[0].update(shape=shape_of(*arrays), weak_type=False))
    mlir.register_lowering(primitive, lower, cacheable=False)
    batching.primitive_batchers[primitive] = partial(_batched, primitive)
    return primitive


def _batched(primitive: Primitive, arrays: tuple[Any, ...], axes: tuple[Any, ...], *, core: Core) -> tuple[Any, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    arrays = tuple(
        jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes)
    )
    return primitive.bind(*arrays, core=core), 0


_logdet = _primitive(Core.logdet, lambda values: values.shape[:-1])
_solve = _primitive(Core.solve, lambda values, columns: columns.shape)
_entries = _primitive(Core.entries, lambda values: values.shape)
_entries_derivative = _primitive(Core.entries_derivative, lambda values, direction: values.shape)


def _batched_solve(arrays: tuple[Any, Any], axes: tuple[Any, Any], *, core: Core) -> tuple[Any, int]:
    """A batch of columns for one matrix is solved as one block."""
    if axes[0] is not None:
        return _batched(_solve, arrays, axes, core=core)
    columns = jnp.moveaxis(arrays[1], axes[1], -1)
    x = _solve.bind(arrays[0], columns.reshape(*columns.shape[:-2], -1), core=core)
    return x.reshape(columns.shape), columns.ndim - 1


def _times(direction: Any, x: Any, core: Core) -> Any:
    """D·x, for the symmetric part of the matrix with these values."""
    rows, columns = (each.astype(np.uint32) for each in (core.coordinates.rows, core.coordinates.columns))
    half, image, mode = direction[..., None] / 2, jnp.zeros_like(x), "promise_in_bounds"
    for target, source in (rows, columns), (columns, rows):
        image = image.at[..., target, :].add(half * x.at[..., source, :].get(mode=mode), mode=mode)
    return image


def _solve_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any], *, core: Core) -> tuple[Any, Any]:
    x, (direction, change) = _solve.bind(*primals, core=core), tangents
    if not isinstance(direction, ad.Zero):
        image = _times(direction, x, core)
        change = -image if isinstance(change, ad.Zero) else change - image
    return x, _solve.bind(primals[0], ad.instantiate_zeros(change), core=core)


def _transposed(primitive: Primitive, cotangent: Any, values: Any, _: Any, *, core: Core) -> tuple[None, Any]:
    """For a primitive that is linear in its second argument, and its own adjoint."""
    return None, primitive.bind(values, ad.instantiate_zeros(cotangent), core=core)


def _refuse(*_: Any, core: Core) -> None:
    raise NotImplementedError(TOO_MANY_DERIVATIVES)


batching.primitive_batchers[_solve] = _batched_solve
ad.defjvp(_logdet, lambda change, values, core: (_entries.bind(values, core=core) * change).sum(axis=-1))
ad.primitive_jvps[_solve] = _solve_jvp
ad.defjvp(_entries, lambda change, values, core: _entries_derivative.bind(values, change, core=core))
ad.defjvp(
    _entries_derivative, _refuse, lambda change, values, _, core: _entries_derivative.bind(values, change, core=core)
)
for _linear in _solve, _entries_derivative:
    ad.primitive_transposes[_linear] = partial(_transposed, _linear)


def _require_64_bits() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError("dmincos.jax needs 64-bit numbers. First call jax.config.update('jax_enable_x64', True)")


def _in_float64(array: Any, name: str) -> jax.Array:
    _require_64_bits()
    if jnp.iscomplexobj(array := jnp.asarray(array)):
        raise InputError(f"{name} must be real, not {array.dtype}")
    return array.astype(np.float64)


class Model:
    """What `analyze` returns: functions of a sparse matrix's `values`, a vector in the order of `rows` and `columns`.

    Each gives NaN if the matrix is not positive definite, or if `rtol` is missed.

    Attributes
    ----------
    rows, columns : ndarray
        Those of `A.tocoo()`.
    """

    def __init__(self, core: Core) -> None:
        self._core, self.rows, self.columns = core, core.coordinates.rows, core.coordinates.columns

    def _checked(self, values: Any) -> jax.Array:
        self._core.require_values((values := _in_float64(values, "values")).shape)
        return values

    def logdet(self, values: Any) -> jax.Array:
        """The natural logarithm of the determinant. It has first and second derivatives."""
        return _logdet.bind(self._checked(values), core=self._core)

    def solve(self, values: Any, b: Any) -> jax.Array:
        """A⁻¹b, for a vector or a matrix. It has derivatives of any order, in both arguments."""
        self._core.require_columns((b := _in_float64(b, "b")).shape)
        return _solve.bind(self._checked(values), b.reshape(len(b), -1), core=self._core).reshape(b.shape)

    def inverse_entries(self, values: Any) -> jax.Array:
        """The inverse's entries at `rows` and `columns`. They have first derivatives."""
        return _entries.bind(self._checked(values), core=self._core)

    def inverse_diagonal(self, values: Any) -> jax.Array:
        """The inverse's diagonal. It has first derivatives."""
        return self.inverse_entries(values)[self._core.coordinates.diagonal]


@public
def analyze(A: Array, constraints: Constraints = None, rtol: float = 1e-6) -> Model:
    """Order and analyse a sparse pattern once, for matrices whose values JAX will supply.

    Parameters
    ----------
    A : SciPy sparse array
        It stores both triangles and the whole diagonal. Only its pattern is used, unless `constraints` is "nullspace".
    constraints : array or "nullspace", optional
        As in `dmincos.inverse`. They are the same for all values: a null space is that of A as it is given here.
    rtol : float, default 1e-6
        As in `dmincos.solve` and `dmincos.inverse_entries`. The log-determinant is held to this times the larger of
        its own size and n.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        A or an option cannot be used, or JAX has no 64-bit numbers.
    """
    _require_64_bits()
    return Model(Core(A, constraints, rtol, gives_nan=True))
