"""Log-determinants, solves and variances of a sparse matrix, as functions that JAX can compile and differentiate."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dmincos.autodiff.functions import TOO_MANY_DERIVATIVES, PatternFunctions, result_shape
from dmincos.autodiff.model import Model
from dmincos.calls.signatures import Array, Constraints, public
from dmincos.errors import InputError

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir
except ModuleNotFoundError as error:
    raise ImportError("dmincos.jax needs JAX, the extra `jax` of dmincos: pip install jax") from error

__all__ = ["analyze"]


def _primitive(name: str) -> Primitive:
    """A primitive for one of the `PatternFunctions`, which are its parameter `of`."""
    primitive = Primitive("dmincos_" + name)

    def run(*arrays: Any, of: PatternFunctions) -> jax.Array:
        return jnp.asarray(of(name, *map(np.asarray, arrays)))

    def result_type(*types: Any, of: PatternFunctions) -> Any:
        return types[-1].update(shape=result_shape(name, *(each.shape for each in types)), weak_type=False)

    def lower(context: Any, *operands: Any, of: PatternFunctions) -> Any:
        # `jax.pure_callback` would add 30 µs to each call, which a small matrix notices.
        given = list(operands), context.avals_in, context.avals_out
        return mlir.emit_python_callback(
            context, lambda *arrays: (of(name, *arrays),), None, *given, has_side_effect=False, returns_token=False
        )[0]

    primitive.def_impl(run)
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, lower, cacheable=False)
    batching.primitive_batchers[primitive] = partial(_batched, primitive)
    return primitive


def _batched(primitive: Primitive, arrays: Any, axes: Any, *, of: PatternFunctions) -> tuple[Any, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    arrays = [
        jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes)
    ]
    return primitive.bind(*arrays, of=of), 0


_PRIMITIVES = {name: _primitive(name) for name in ("logdet", "solve", "entries", "entries_derivative")}
_logdet, _solve, _entries, _derivative = _PRIMITIVES.values()


def _batched_solve(arrays: Any, axes: Any, *, of: PatternFunctions) -> tuple[Any, int]:
    """A batch of columns for one matrix is solved as one block."""
    if axes[0] is not None:
        return _batched(_solve, arrays, axes, of=of)
    columns = jnp.moveaxis(arrays[1], axes[1], -1)
    return _solve.bind(arrays[0], jax.lax.collapse(columns, -2), of=of).reshape(columns.shape), columns.ndim - 1


def _times(direction: Any, x: Any, of: PatternFunctions) -> Any:
    """D·x, for the symmetric part of the matrix with these values."""
    rows, columns = (each.astype(np.uint32) for each in (of.coordinates.rows, of.coordinates.columns))
    half, image, mode = direction[..., None] / 2, jnp.zeros_like(x), "promise_in_bounds"
    for target, source in (rows, columns), (columns, rows):
        image = image.at[..., target, :].add(half * x.at[..., source, :].get(mode=mode), mode=mode)
    return image


def _solve_jvp(primals: Any, tangents: Any, *, of: PatternFunctions) -> tuple[Any, Any]:
    x, (direction, change) = _solve.bind(*primals, of=of), tangents
    if not isinstance(direction, ad.Zero):
        image = _times(direction, x, of)
        change = -image if isinstance(change, ad.Zero) else change - image
    return x, _solve.bind(primals[0], ad.instantiate_zeros(change), of=of)


def _transposed(primitive: Primitive, cotangent: Any, values: Any, _: Any, *, of: PatternFunctions) -> tuple[None, Any]:
    """For a primitive that is linear in its second argument, and its own adjoint."""
    return None, primitive.bind(values, ad.instantiate_zeros(cotangent), of=of)


def _refuse(*_: Any, of: PatternFunctions) -> None:
    raise NotImplementedError(TOO_MANY_DERIVATIVES)


batching.primitive_batchers[_solve] = _batched_solve
ad.defjvp(_logdet, lambda change, values, of: (_entries.bind(values, of=of) * change).sum(axis=-1))
ad.primitive_jvps[_solve] = _solve_jvp
ad.defjvp(_entries, lambda change, values, of: _derivative.bind(values, change, of=of))
ad.defjvp(_derivative, _refuse, lambda change, values, _, of: _derivative.bind(values, change, of=of))
for _linear in _solve, _derivative:
    ad.primitive_transposes[_linear] = partial(_transposed, _linear)


def _varying_alike(arrays: tuple[Any, ...]) -> list[Any]:
    """Under `shard_map`, the arrays marked as varying over the same axes, so that their gradients are summed."""
    axes = [jax.typeof(each).manual_axis_type.varying for each in arrays]
    lacking = (tuple(frozenset().union(*axes) - own) for own in axes)
    return [jax.lax.pcast(each, more, to="varying") if more else each for each, more in zip(arrays, lacking)]


def _require_64_bits() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError("dmincos.jax needs 64-bit numbers. First call jax.config.update('jax_enable_x64', True)")


@public
def analyze(A: Array, constraints: Constraints = None, rtol: float = 1e-6) -> Model[jax.Array]:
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
        It has `rows` and `columns`, and the functions `logdet`, `solve`, `inverse_diagonal` and `inverse_entries`.
        Each gives NaN if the matrix is not positive definite, or if `rtol` is missed.

    Raises
    ------
    InputError
        A or an option cannot be used, or JAX has no 64-bit numbers.
    """
    _require_64_bits()
    return JaxModel(PatternFunctions(A, constraints, rtol, gives_nan=True))


class JaxModel(Model[jax.Array]):
    _analyze = analyze

    def _in_float64(self, array: Any, name: str) -> jax.Array:
        _require_64_bits()
        if jnp.iscomplexobj(array := jnp.asarray(array)):
            raise InputError(f"{name} must be real, not {array.dtype}")
        return array.astype(np.float64)

    def _apply(self, name: str, *arrays: jax.Array) -> jax.Array:
        return _PRIMITIVES[name].bind(*_varying_alike(arrays), of=self._functions)
