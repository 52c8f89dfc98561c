"""The matrices behind the stored pickles. They use no random numbers, so they are the same everywhere."""

import numpy as np
import scipy.sparse as sp

N = 510  # just large enough for the sparse factor
SPARSE = sp.diags_array([-1.0, 2.5 + np.arange(N) % 3, -1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
UNEVEN = sp.csr_array(SPARSE + 1e-9 * sp.eye_array(N, k=7))
DENSE = np.minimum.outer(*[np.arange(1.0, 13)] * 2) / np.maximum.outer(*[np.arange(1.0, 13)] * 2)
TALL = np.vander(np.arange(1.0, 21) / 7, 4)
SPARSE_TALL = sp.vstack([SPARSE / 3, sp.eye_array(N)], format="csr")
POWERS = np.vander(np.arange(30) / 29, 12)  # BᵀB is beyond float64
