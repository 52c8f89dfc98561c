"""Pickles that later releases can load: plain values under a format version.

Stored pickles name `restore`, so neither it nor this module may move.
"""

from __future__ import annotations

import importlib
from typing import Any, Self

from dmincos.errors import InputError

FORMAT_VERSION = 4

Plain = dict[str, Any]  # of arrays, numbers, text, lists and dicts, and none of our classes


def restore(kind: str, version: int, plain: Plain) -> Any:
    """The object of the public class named `kind`."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"this {kind} was pickled with format version {version}, which this dmincos cannot read; upgrade dmincos"
        )
    if version == 3 and "_problem" in plain:
        plain = plain | _split_version_3(plain["_problem"])
    return getattr(importlib.import_module("dmincos"), kind)._from_plain(plain)


def _split_version_3(old: Plain) -> Plain:
    """The problem and the state, apart.

    Version 3 had a problem and its solver's state in one dict. Its earlier pickles lack the constraints' keys.
    """
    state = None
    if factor := old["factor"]:
        state = factor | {"solver": "sparse_qr" if factor["is_from_rows"] else "cholesky"}
    if old.get("lift") is not None:
        state = {"solver": "constrained", "rows": old["constraints"], "diagonal_shift": old["lift"], "inner": state}
    if old["rotation"]:
        state = old["rotation"] | {"solver": "dense_qr"}
    problem = old | {"constraints": old.get("asked_constraints"), "allowed": old.get("allowed")}
    return {"_problem": problem, "_state": state}


class Stamped:
    """A public class that pickles as its plain form, with the format version."""

    def _plain(self) -> Plain:
        return dict(vars(self))

    @classmethod
    def _from_plain(cls, plain: Plain) -> Self:
        restored = object.__new__(cls)
        vars(restored).update(plain)
        return restored

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT_VERSION, self._plain())


def plain_array(matrix: Any) -> Any:
    """A CSR array as a dict of its arrays, and anything else as it is."""
    if getattr(matrix, "format", None) != "csr":
        return matrix
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}


def restored_array(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    import scipy.sparse as sp  # this module is imported with the package, which must start quickly

    return sp.csr_array((plain["data"], plain["indices"], plain["indptr"]), plain["shape"])
