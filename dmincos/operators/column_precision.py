"""The precision of each column of a B. One table often has dummies, rounded shares and logarithms side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.operators.precision import FLOAT64, SAMPLED, Perturbation, precisions_of, sample_of

_MOST_GROUPS = 64  # of neighbouring columns, each of which is judged as one
_MOST_ENTRIES = 200_000  # of a sparse B, that are looked at
_LARGE = 1e6  # below which a whole number is exact
_MOST_PERTURBATION = 1e-3  # beyond this, a column is more likely to be exact than to be noise


def perturbation_of_gram(tall: Any) -> Perturbation:
    """What the rounding of these rows of B may have added to the eigenvalues of BᵀB. It is of second order."""
    step = tall.nnz // _MOST_ENTRIES if sp.issparse(tall) else len(tall) // SAMPLED
    sample = sp.csc_array((sp.csr_array(tall) if sp.issparse(tall) else tall)[:: step | 1], dtype=float)
    columns = np.repeat(np.arange(n := sample.shape[1]), np.diff(sample.indptr))
    suspects = np.unique(columns[(sample.data != np.rint(sample.data)) | (abs(sample.data) >= _LARGE)])
    shifts, words = np.zeros(n), dict[int, str]()
    for group in np.array_split(suspects, min(len(suspects), _MOST_GROUPS)) if len(suspects) else ():
        values = sample_of(sample.data[sample.indptr[group[0]] : sample.indptr[group[-1] + 1]])
        for precision in precisions_of(values, is_dense=True):
            shift = 2 * (precision.relative + precision.absolute / abs(values).mean()) ** 2
            if precision != FLOAT64 and shifts[group[0]] < shift < _MOST_PERTURBATION:
                shifts[group], words[group[0]] = shift, precision.words
    return (
        Perturbation(float(shifts.max()), words[int(shifts.argmax())], shares=shifts / shifts.max())
        if words
        else Perturbation()
    )
