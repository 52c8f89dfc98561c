"""A detached problem with its factor, to and from the plain values of a pickle. `docs/formats.md` lists them."""

from __future__ import annotations

import json
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.factors import Deviation
from dmincos.errors import InputError, format_bytes
from dmincos.factors.dense import DenseAnalysis, DenseFactor
from dmincos.factors.pattern import Pattern
from dmincos.memory_limits import available_memory
from dmincos.operators.factored import FactorSystem
from dmincos.operators.local import ExplicitOperator, explicit_operator
from dmincos.operators.rotated import Rotation
from dmincos.operators.validation import is_dask, is_linear_operator
from dmincos.pickles import State
from dmincos.planners.plans import Plan
from dmincos.problem.labels import Axis, Labels
from dmincos.problem.matrix import Problem, Template
from dmincos.routes.factor import KeptFactor
from dmincos.schedules.pieces import joining
from dmincos.schedules.pieces.factor import PiecewiseSystem
from dmincos.schedules.spread import TiledOperator


def plain(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}


def from_plain(matrix: Any) -> Any:
    if not isinstance(matrix, dict):
        return matrix
    return sp.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), matrix["shape"])


def definite_part(problem: Problem) -> Problem:
    """The problem whose matrix was factored: under constraints, the grounded one."""
    return getattr(problem.kept, "problem", problem)


def state_of(problem: Problem) -> State:
    kept, operator = definite_part(problem).kept, problem.matrix
    if isinstance(operator, TiledOperator):
        raise InputError(
            "this cannot be pickled: its matrix is too large for one process, and lies on the workers with its factor. "
            "Save the matrix, as with `to_zarr`, and call factorize on it again"
        )
    if kept is problem.kept and isinstance(kept, KeptFactor) and isinstance(kept.system.matrix, ExplicitOperator):
        operator = kept.system.matrix
    return {
        "source": plain(problem.source),
        "gram": problem.gram,
        "labels": [tuple(axis) for axis in problem.labels],
        "weights": problem.weights,
        "ridge": problem.ridge,
        "formed": plain(operator.as_stored()) if problem.gram and isinstance(operator, ExplicitOperator) else None,
        "skew": operator.skew,
        "entry_error": operator.entry_error,
        "factor": _factor_state(kept) if isinstance(kept, KeptFactor) and _is_within_reach(kept.system) else None,
        "rotation": kept._asdict() if isinstance(kept, Rotation) else None,
        "asked_constraints": plain(problem.asked_constraints),
        "constraints": plain(problem.constraints),
        "allowed": tuple(problem.template.pattern) if problem.template and problem.template.pattern else None,
        "lift": getattr(problem.kept, "lift", None),
    }


def _is_within_reach(system: FactorSystem) -> bool:
    """Pieces are joined, and then copied by the pickle. A warning says why they cannot be."""
    if not isinstance(system, PiecewiseSystem):
        return True
    if not system.factor.is_held:
        reason = "was on the workers of a client that has closed or restarted"
    elif (size := 24 * system.factor.nonzeros) > available_memory():
        reason = f"is in pieces, and joining them takes {format_bytes(size)} of memory"
    else:
        return True
    message = f"the factor {reason}, so the pickle holds only the matrix. Pass what is loaded from it to factorize"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return False


def _factor_state(kept: KeptFactor) -> State:
    system: Any = kept.system
    factor, analysis, is_joined = system.factor, system.analysis, isinstance(system, PiecewiseSystem)
    state = {"plan": json.dumps(kept.plan.to_json()), "norm": kept.norm, "is_from_rows": system.is_from_rows}
    state["deviation"] = kept.deviation.sharp
    state["threads"] = system.recipe.runner.worker_threads if is_joined else system.threads
    if isinstance(analysis, DenseAnalysis):
        return state | {"strips": joining.dense_strips(factor) if is_joined else factor.strips}
    layout = analysis.layout
    return state | {
        "pattern": tuple(analysis.pattern),
        "partition": (layout.order, layout.nodes.first, layout.nodes.parent),
        "ordering": analysis.ordering,
        "values": joining.supernodal_values(factor, layout) if is_joined else factor.values,
    }


def problem_from(state: State) -> Problem:
    problem = Problem(source := from_plain(state["source"]), state["gram"])
    problem.labels = Labels(*(Axis(*axis) for axis in state["labels"]))
    problem.weights, problem.ridge, problem.tiled = state["weights"], state["ridge"], None
    if not (is_dask(source) or is_linear_operator(source)):
        problem.checked = source
    if (entries := from_plain(state["formed"]) if problem.gram else source) is not None:
        problem.operator = matrix = explicit_operator(entries, state["skew"])
        matrix.entry_error = state["entry_error"]
        if (factor := state["factor"]) and state.get("lift") is None:
            problem.kept = _kept_factor(factor, problem.formed(math.inf, factor["is_from_rows"]) or matrix)
    problem.asked_constraints = from_plain(state.get("asked_constraints"))
    problem.constraints = from_plain(state.get("constraints"))
    if state.get("lift") is not None:
        from dmincos.routes.constraints.search import restored_grounding

        problem.kept = restored_grounding(
            problem, state["lift"], state["factor"] and partial(_kept_factor, state["factor"])
        )
    if state.get("allowed") is not None:
        problem.template = Template(None, Pattern(*state["allowed"]))
    if state["rotation"]:
        problem.kept = Rotation(**state["rotation"])
    return problem


def _kept_factor(state: State, matrix: ExplicitOperator) -> KeptFactor:
    threads = state["threads"]
    if "strips" in state:
        strips = [np.asfortranarray(strip) for strip in state["strips"]]
        system = matrix.factored(DenseAnalysis(matrix.n), threads, restore=lambda _: DenseFactor(strips))
    else:
        from dmincos.factors.ordering import SparseAnalysis

        analysis = SparseAnalysis.with_partition(Pattern(*state["pattern"]), state["partition"], state["ordering"])
        system = matrix.factored(
            analysis,
            threads,
            restore=lambda entries: analysis.restored(sp.csr_array(entries), state["values"], threads),
        )
    system.is_from_rows = state["is_from_rows"]
    return KeptFactor(
        system, Plan.from_json(json.loads(state["plan"])), state["norm"], Deviation(state.get("deviation", math.inf))
    )
