"""Every solver that `choose` may rank. Of two that tie, the earlier wins."""

from __future__ import annotations

from dmincos.errors import InputError
from dmincos.pickles import Plain
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Solver
from dmincos.solvers.cg.solver import CG
from dmincos.solvers.cholesky.solver import CHOLESKY
from dmincos.solvers.constrained.solver import CONSTRAINED
from dmincos.solvers.distributed_cholesky.solver import DISTRIBUTED_CHOLESKY
from dmincos.solvers.mincos.solver import MINCOS
from dmincos.solvers.monte_carlo.solver import MONTE_CARLO
from dmincos.solvers.qr.solver import DENSE_QR, SPARSE_QR
from dmincos.solvers.states import State
from dmincos.solvers.updated.state import UPDATED

SOLVERS: tuple[Solver, ...] = (
    CONSTRAINED,
    CHOLESKY,
    DISTRIBUTED_CHOLESKY,
    CG,
    MINCOS,
    MONTE_CARLO,
    SPARSE_QR,
    DENSE_QR,
    UPDATED,
)


def restored_state(plain: Plain | None, problem: Problem) -> State | None:
    """The state whose `plain` form a pickle holds."""
    if plain is None:
        return None
    if not (restore := next((solver.restore for solver in SOLVERS if solver.name == plain["solver"]), None)):
        raise InputError(f"this pickle is of the solver {plain['solver']!r}, which this dmincos lacks; upgrade dmincos")
    return restore(plain, problem, restored_state)
