"""How a solver is added, ranked and forced."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import dmincos
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.options import Options
from dmincos.solvers import choosing
from dmincos.solvers.answers import Answer
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.ranking import rank
from dmincos.solvers.states import Determines, Roots, State
from dmincos.solvers.work import Need, Work


def test_the_solver_in_the_manual_is_added_by_one_line(monkeypatch, log):
    page, names = (Path(__file__).parents[2] / "docs/architecture.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    monkeypatch.setattr(choosing, "SOLVERS", (*choosing.SOLVERS, names["DIAGONAL"]))
    A = sp.diags_array(2.0 ** np.arange(-300, 301) * 3)
    factor = dmincos.factorize(A)
    assert abs(factor.logdet - 601 * np.log(3)) <= factor.error_bound < 1e-9
    np.testing.assert_allclose(dmincos.inverse_diagonal(factor).diagonal, 1 / A.diagonal())
    dmincos.factorize(dmincos.gallery.poisson2d(5))
    assert log("answered by ") == ["Logarithms", "Cholesky", "Cholesky"]


def test_a_kept_state_serves_only_the_calls_that_it_has_an_ability_for(monkeypatch, log):
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Unit(Determines):
        def logdet(self, context):
            return Answer(0.0, 0.0)

        def factor_summary(self, context):
            return 0, "none"

        def kept(self, problem, context):
            return self

        def resumed(self, request):
            return self

    unit = Solver("unit", (Unit,), lambda request: Estimate("none", 0, lambda: Unit(problem=request.problem)))
    monkeypatch.setattr(choosing, "SOLVERS", (*choosing.SOLVERS, unit))
    factor = dmincos.factorize(np.eye(3))
    np.testing.assert_allclose(dmincos.solve(dmincos.factorize(factor), [1, 2, 3]).x, [1, 2, 3])
    assert dmincos.factorize(np.eye(3), constraints=np.ones(3)).logdet == pytest.approx(0, abs=1e-12)
    assert log("answered by ") == ["Unit", "Unit", "Cholesky", "ConstrainedFactor"]


def test_a_last_resort_can_be_forced(force, log):
    force("dense_qr")
    np.testing.assert_allclose(dmincos.inverse_diagonal(np.eye(3, 2) * 2, gram=True).diagonal, 0.25)
    assert log("answered by ") == ["DenseQR"]


def test_a_pickle_of_an_unknown_solver_is_refused():
    restore, (kind, version, plain) = dmincos.factorize(np.eye(2)).__reduce__()
    with pytest.raises(dmincos.InputError, match="solver 'later'.*upgrade"):
        restore(kind, version, plain | {"_state": {"solver": "later"}})


@dataclass(frozen=True, eq=False, kw_only=True)
class Stub(State):
    pass


def solver(name, *stages, ability=Determines, sharpened=None, **fields):
    """Its estimates are lower bounds, and then a final time or the fields of one."""

    def estimate(request, k=0):
        if k and sharpened is not None:
            sharpened.append(name)
        if k + 1 < len(stages):
            return Estimate(name, stages[k], least=stages[k], sharpen=lambda rival: estimate(request, k + 1))
        final = stages[k] if isinstance(stages[k], dict) else {"seconds": stages[k]}
        return final["seconds"] and Estimate(name, prepare=lambda: Stub(problem=request.problem), **final)

    return Solver(name, (ability,), estimate, **fields)


def winner(*solvers):
    context = Context.current(Options.parse())
    need = Need(Work(1, gain=1, threads=1), (Determines,))
    return rank(Request(pose(np.eye(2), context, gram=False)[0], need, context, solvers))[0].method


@pytest.mark.parametrize("seed", range(20))
def test_the_cheapest_wins_and_no_estimate_that_has_lost_is_sharpened(seed):
    stages, sharpened = np.sort(np.random.default_rng(seed).uniform(1, 9, (4, 3))), []
    solvers = [solver(str(k), *each, sharpened=sharpened) for k, each in enumerate(stages.tolist())]
    assert winner(*solvers) == str(stages[:, -1].argmin())
    needed = (stages[:, :-1] < stages[:, -1].min()).sum(axis=1)
    assert [sharpened.count(str(k)) for k in range(4)] == needed.tolist()


@pytest.mark.parametrize(
    "quick",
    [
        solver("quick", 1, ability=Roots),
        solver("quick", 1, is_last_resort=True),
        solver("quick", 1, takes_constraints=True),
        solver("quick", 1, None),
        solver("quick", {"seconds": 1, "shortage": "it takes 9 TB"}),
        solver("quick", {"seconds": 1, "handicap": 6}),
    ],
    ids=["unable", "last resort", "for constraints", "drops out", "too large", "handicapped"],
)
def test_a_quicker_solver_loses_if_it_may_not_serve(quick):
    assert winner(quick, solver("slow", 5)) == "slow"


def test_a_solver_sets_aside_the_one_that_it_stands_in_for_until_it_drops_out():
    assert winner(solver("general", 1), solver("special", 5, stands_in_for="general")) == "special"
    assert winner(solver("general", 1), solver("special", 5, None, stands_in_for="general")) == "general"


def test_a_forced_solver_wins_wherever_it_applies(force):
    force("slow")
    assert winner(solver("quick", 1), solver("slow", 5)) == "slow"
    assert winner(solver("quick", 1), solver("slow", None)) == "quick"


def test_if_none_can_serve_the_error_has_every_reason():
    with pytest.raises(dmincos.InputError, match="does not fit: it takes 9 TB. Or use factor=False"):
        winner(
            solver("large", {"seconds": 1, "shortage": "it takes 9 TB"}),
            solver("barred", {"seconds": 1, "objection": "Or use factor=False"}),
        )
