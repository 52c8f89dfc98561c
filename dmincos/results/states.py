"""A detached problem with its factor, to and from the plain values of a pickle. `docs/formats.md` lists them."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.factors.dense import DenseAnalysis, DenseFactor
from dmincos.factors.pattern import Pattern
from dmincos.operators.local import ExplicitOperator, explicit_operator
from dmincos.operators.rotated import Rotation
from dmincos.operators.validation import is_dask, is_linear_operator
from dmincos.pickles import State
from dmincos.planners.plans import Plan
from dmincos.problem.labels import Axis, Labels
from dmincos.problem.matrix import Problem
from dmincos.routes.factor import KeptFactor


def plain(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}


def from_plain(matrix: Any) -> Any:
    if not isinstance(matrix, dict):
        return matrix
    return sp.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), matrix["shape"])


def state_of(problem: Problem) -> State:
    kept = problem.kept
    operator = kept.system.matrix if isinstance(kept, KeptFactor) else problem.operator
    return {
        "source": plain(problem.source),
        "gram": problem.gram,
        "labels": [tuple(axis) for axis in problem.labels],
        "weights": problem.weights,
        "ridge": problem.ridge,
        "formed": plain(operator.as_stored()) if problem.gram and isinstance(operator, ExplicitOperator) else None,
        "skew": operator.skew,
        "entry_error": operator.entry_error,
        "factor": _factor_state(kept) if isinstance(kept, KeptFactor) else None,
        "rotation": kept._asdict() if isinstance(kept, Rotation) else None,
    }


def _factor_state(kept: KeptFactor) -> State:
    factor, analysis = kept.system.factor, kept.system.analysis
    state = {"plan": json.dumps(kept.plan.to_json()), "norm": kept.norm, "threads": kept.system.threads}
    state["is_from_rows"] = kept.system.is_from_rows
    if isinstance(factor, DenseFactor):
        return state | {"strips": factor.strips}
    from dmincos.factors.ordering import SparseAnalysis  # importing Numba takes a noticeable time
    from dmincos.factors.supernodal import SupernodalFactor

    assert isinstance(factor, SupernodalFactor) and isinstance(analysis, SparseAnalysis)
    partition = factor.order, factor.nodes.first, factor.nodes.parent
    return state | {
        "pattern": tuple(analysis.pattern),
        "partition": partition,
        "ordering": analysis.ordering,
        "values": factor.values,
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
        if factor := state["factor"]:
            problem.kept = _kept_factor(factor, problem.formed(math.inf, factor["is_from_rows"]) or matrix)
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
    return KeptFactor(system, Plan.from_json(json.loads(state["plan"])), state["norm"])
