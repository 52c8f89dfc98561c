"""The stages by which a factor's cost becomes known: from counts, a projection, minimum degree, nested dissection."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from dmincos import interrupts
from dmincos.factors.base import QUICK_FACTORING, Analysis
from dmincos.limits import Limits
from dmincos.operators.base import Operator
from dmincos.solvers.base import Estimate, Request
from dmincos.solvers.cholesky import costs

if TYPE_CHECKING:
    from dmincos.factors.projection import Projection

METHOD = "a Cholesky factor"
_TIME_ERROR, _SIZE_ERROR = 3, 1.2  # the most by which a projection is expected to be too high
_PROJECTED_BYTES = 19  # for each projected nonzero, which allows for the fronts and for the projection's error
_BEST_REORDERING = 3  # the most that nested dissection is expected to divide the work by

# A solver's final estimate for the matrix with this analysis.
Place = Callable[[Request, Operator, Analysis], Estimate | None]


class Ordering:
    """The best analysis so far of one request's matrix, which the solvers that factor it share."""

    def __init__(self, request: Request) -> None:
        matrix = request.problem.matrix  # tiles are factored as dense, and an update may fill in
        known = matrix.template.analysis if matrix.template else request.analysis
        self.analysis = known if request.explicit and not matrix.update else None
        self.is_final = self.analysis is not None

    def first(self, request: Request, matrix: Operator) -> Analysis:
        """The analysis at hand, or else the first that is worth making."""
        if not self.analysis:
            with request.context.stage("ordering"):
                is_slow = is_slow_to_order(matrix, request.context.limits)
                self.analysis = interrupts.aside(_first_analysis, request, matrix, is_long=is_slow)
        return self.analysis

    def may_gain(self, request: Request) -> bool:
        assert self.analysis
        return not self.is_final and self.analysis.may_gain_by_reordering(_seconds_for(request))

    def best(self, request: Request, matrix: Operator) -> Analysis:
        """The analysis by nested dissection instead, where that repays its time."""
        analysis = self.first(request, matrix)
        if self.may_gain(request):
            seconds, is_long = _seconds_for(request), analysis.factoring_seconds > QUICK_FACTORING
            with request.context.stage("ordering"):
                analysis = interrupts.aside(analysis.reordered, seconds, _shared_order(request), is_long=is_long)
        self.analysis, self.is_final = analysis, True
        return analysis


def _shared_order(request: Request) -> Callable[[Any], Any]:
    from dmincos.solvers.cholesky.dissecting import shared_order  # importing Numba takes a noticeable time

    return partial(shared_order, request.context.runner)


def _first_analysis(request: Request, matrix: Any) -> Analysis:
    """By minimum degree, which one core must find alone; unless a sample shows that it would lose to dissection."""
    if _is_huge(matrix, request.context.limits):
        from dmincos.factors.ordering import SparseAnalysis

        if request.shared(_projection).favours_dissection(matrix.n, matrix.nonzeros):
            return SparseAnalysis.by_dissection(matrix.symmetric_pattern(), _shared_order(request))
    return matrix.analysis()


def _seconds_for(request: Request) -> Callable[[Analysis], float]:
    """The time that an ordering is judged by."""
    work, uses = request.need.work, request.context.limits.ordering_uses
    work = work._replace(threads=2, columns=work.ordered_for) if work.ordered_for is not None else work
    return lambda analysis: uses * costs.factor_seconds(work, analysis)


def is_slow_to_order(matrix: Operator, limits: Limits) -> bool:
    return matrix.is_compiled and (matrix.nonzeros or 0) > limits.slow_ordering


def _is_huge(matrix: Operator, limits: Limits) -> bool:
    return is_slow_to_order(matrix, limits) and matrix.n > limits.projected_order


def _projection(request: Request) -> Projection:
    from dmincos.factors.projection import projected  # importing Numba takes a noticeable time

    assert request.explicit
    with request.context.stage("sizing the factor"):
        return projected(request.explicit.entries())


def _is_plainly_too_large(request: Request, fewest_nonzeros: float) -> bool:
    """Whether no memory and no disk could hold so many. A factor that is demanded is ordered all the same."""
    capacity, is_demanded = request.context.runner.capacity(), request.context.options.factor is True
    return 8 * fewest_nonzeros > capacity.memory + capacity.disk and not (is_demanded or request.need.work.is_kept)


def figures_of(analysis: Analysis) -> dict[str, Any]:
    sizes = {"factor_nonzeros": int(analysis.nonzeros), "factor_operations": float(analysis.flops)}
    return {"steps": 1, **sizes, "ordering": analysis.ordering}


def staged_estimate(
    request: Request, matrix: Operator, place: Place, least_handicap: float = 1, *, reports_shortage: bool = False
) -> Estimate | None:
    """The first estimate of a factor's cost. Sharpening takes the ordering further, and ends with `place`.

    A solver whose factor plainly does not fit drops out, unless it `reports_shortage`.
    """
    ordering, work, limits = request.shared(Ordering), request.need.work, request.context.limits
    is_huge = _is_huge(matrix, limits) and not ordering.is_final

    def projected_seconds() -> float:
        factoring = request.shared(_projection).factoring_seconds * (costs.SELECTING if work.selects else 1)
        return costs.least_ordering_seconds(matrix) + factoring / work.threads

    def too_large(fewest_nonzeros: float) -> Estimate | None:
        nbytes = _PROJECTED_BYTES * max(request.shared(_projection).nonzeros, fewest_nonzeros)
        shortage = request.context.runner.shortage(nbytes)
        return Estimate(METHOD, projected_seconds(), is_factor=True, shortage=shortage) if reports_shortage else None

    def rough(analysis: Analysis, best_gain: float, sharpen: Callable[..., Estimate | None]) -> Estimate:
        seconds = costs.factor_seconds(work, analysis)
        least, setup = seconds * costs.least_distributed_share(work.threads) / best_gain, analysis.factoring_seconds
        return Estimate(
            METHOD,
            seconds,
            sharpen=sharpen,
            least=least,
            setup_seconds=setup,
            is_factor=True,
            figures=figures_of(analysis),
        )

    def reordered(_: Estimate | None = None) -> Estimate | None:
        analysis = ordering.best(request, matrix)
        if analysis.factoring_seconds < QUICK_FACTORING:
            return place(request, matrix, analysis)
        # Placing a large factor needs its layout, which is costly too.
        return rough(analysis, 1 / least_handicap, lambda _: place(request, matrix, analysis))

    def ordered(_: Estimate | None = None) -> Estimate | None:
        analysis = ordering.first(request, matrix)
        if is_huge and _is_plainly_too_large(request, fewest := analysis.nonzeros / _BEST_REORDERING):
            return too_large(fewest)
        return rough(analysis, _BEST_REORDERING, reordered) if ordering.may_gain(request) else reordered()

    def projected(_: Estimate | None = None) -> Estimate | None:
        if _is_plainly_too_large(request, fewest := request.shared(_projection).nonzeros / _SIZE_ERROR):
            return too_large(fewest)
        seconds, ordering_seconds = projected_seconds(), costs.least_ordering_seconds(matrix)
        return Estimate(
            METHOD,
            seconds,
            sharpen=ordered,
            least=max(seconds / _TIME_ERROR, ordering_seconds),
            setup_seconds=seconds,
            sharpening_seconds=costs.DISSECTING * ordering_seconds,
            is_factor=True,
            advice=work.how_to_shorten(),
        )

    if ordering.analysis or not is_slow_to_order(matrix, limits):
        return ordered()
    least = costs.least_ordering_seconds(matrix)
    return Estimate(
        METHOD, least, sharpen=projected if is_huge else ordered, least=least, setup_seconds=least, is_factor=True
    )
