"""The sizes and times at which the solvers change their ways. Tests lower them, so that small data will do."""

from __future__ import annotations

from dataclasses import dataclass

from dmincos.errors import format_seconds, warn_caller


@dataclass(frozen=True)
class Limits:
    # Bytes of a dask matrix that may be gathered: it becomes one message to the scheduler, and to every worker.
    largest_copy: float = 2e9
    # The order up to which a dense dask matrix is gathered, since tiles would cost more in tasks than they share.
    always_gathered: int = 256
    # The share of nonzeros up to which a dask matrix is gathered too, since the sparse kernels then beat BLAS.
    gathered_if_sparser: float = 0.15
    # Tiles are not made narrower than this only to keep threads busy.
    narrowest_shared_tile: int = 500
    # The tiles of a distributed factor. Wider ones would not make BLAS any quicker.
    widest_tile: int = 1536
    # Numbers in the subtrees that one task factors: about a second of work.
    largest_bundle: float = 12e6
    # Nonzeros from which ordering takes so long that the iterative solvers are tried first.
    slow_ordering: float = 1e6
    # The order from which such a matrix's factor is first projected from parts of it, which may spare the ordering.
    projected_order: int = 200_000
    # How many times a call's work counts, when nested dissection is weighed against the time that it takes.
    ordering_uses: float = 1
    # Rows × n² of a B whose QR factorisation takes under a second, and so is worth even a few digits.
    cheap_qr: float = 2e9
    # Columns of a B whose dense triangle may still be held.
    widest_dense_qr: int = 8000
    # The order up to which a sparse matrix that is definite only under its constraints is made dense.
    widest_projection: int = 8000
    # How many times as quick as a polynomial local solves must be, to repay the memory of their draws.
    worth_storing_draws: float = 1.5
    # The probability that the bound of a Monte Carlo estimate fails.
    risk: float = 1e-7
    # Seconds from which the caller is warned before a run starts.
    long_run: float = 600
    # Seconds of ordering, from which that warning cannot wait for its end.
    long_wait: float = 20

    def warn_if_long(self, seconds: float, what: str, advice: str, how_near: str = "about") -> None:
        if seconds > self.long_run:
            warn_caller(f"{what} should take {how_near} {format_seconds(seconds)}. {advice}", RuntimeWarning)
