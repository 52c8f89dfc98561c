"""Models that outgrow a factor. Each gives a tall B with its columns shuffled, and the precision matrix is BᵀB."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp


def _shuffled(*blocks: sp.sparray) -> sp.csr_array:
    tall = sp.vstack(blocks, format="csr")
    position = np.random.default_rng(1).permutation(tall.shape[1]).astype(np.int32)
    return sp.csr_array((tall.data, position[tall.indices], tall.indptr.astype(np.int32)), tall.shape).sorted_indices()


def _gradient(side: int) -> sp.csr_array:
    """The differences between neighbouring voxels of a cube."""
    step = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    along = (sp.kron(sp.kron(sp.eye_array(side**axis), step), sp.eye_array(side ** (2 - axis))) for axis in range(3))
    return sp.vstack(list(along), format="csr")


def _observations(precisions: np.ndarray) -> sp.csr_array:
    return sp.diags_array(np.sqrt(precisions), format="csr")[np.flatnonzero(precisions)]


def voxels(side: int) -> sp.csr_array:
    """A smooth 3-D image, with 30% of its voxels observed."""
    rng = np.random.default_rng(0)
    is_seen = rng.random(side**3) < 0.3
    return _shuffled(_gradient(side), _observations(is_seen * rng.uniform(0.5, 2, side**3)))


def matern(side: int) -> sp.csr_array:
    """A Matérn field on a cube, with 10% of its points observed closely. It is not diagonally dominant."""
    gradient, is_seen = _gradient(side), np.random.default_rng(0).random(side**3) < 0.1
    return _shuffled(gradient.T @ gradient + 0.3 * sp.eye_array(side**3), _observations(25.0 * is_seen))


def _dummies(levels: np.ndarray, count: int) -> sp.csr_array:
    return sp.eye_array(count, format="csr")[levels]


def ratings(users: int, items: int, rows: int) -> sp.csr_array:
    """Three fixed effects, and crossed random effects with log-normal and Zipf-like counts."""
    rng = np.random.default_rng(0)
    activity, popularity = rng.lognormal(0, 1.1, users), rng.permutation(np.arange(20.0, items + 20) ** -1.1)
    crossed = [_dummies(rng.choice(len(each), rows, p=each / each.sum()), len(each)) for each in (activity, popularity)]
    fixed = np.column_stack([np.ones(rows), rng.standard_normal((rows, 2))])
    priors = np.repeat([0, 3.5, 2.3], [3, users, items])
    return _shuffled(sp.hstack([fixed, *crossed]), _observations(priors))


def crossed(many: int, few: int, each: int) -> sp.csr_array:
    """The precision of two crossed random effects. Each of the `many` levels is seen `each` times."""
    second = np.random.default_rng(0).integers(0, few, many * each)
    design = sp.hstack([_dummies(np.arange(many).repeat(each), many), _dummies(second, few)], format="csr")
    return sp.csr_array(design.T @ design + sp.eye_array(many + few))


def workers_and_firms(workers: int, firms: int, years: int = 5) -> tuple[sp.csr_array, np.ndarray]:
    """A design of three regressors and both sets of dummies, with its wages. A tenth of the workers move each year."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1.3, firms)
    employer = rng.choice(firms, (workers, years), p=shares / shares.sum())
    for year in range(1, years):
        stays = rng.random(workers) >= 0.1
        employer[stays, year] = employer[stays, year - 1]
    regressors = rng.standard_normal((workers * years, 3))
    seen, firm = np.unique(employer.ravel(), return_inverse=True)
    blocks = [sp.csr_array(regressors), _dummies(np.arange(workers).repeat(years), workers), _dummies(firm, len(seen))]
    wages = regressors @ [0.5, -0.2, 0.1] + np.sin(firm) + 0.3 * rng.standard_normal(len(firm))
    return sp.hstack(blocks, format="csr"), wages


def animals(generations: int, size: int) -> sp.csr_array:
    """An animal model with fixed herd effects and a heritability of 1/3. One young animal in fifty becomes a sire."""
    rng, n = np.random.default_rng(0), generations * size
    young = np.arange(size, n)
    before = (young // size - 1) * size
    sires, dams = before + rng.integers(0, size // 50, len(young)), before + rng.integers(size // 2, size, len(young))
    descent = sp.eye_array(n) - sp.csr_array(
        (np.full(2 * len(young), 0.5), (np.tile(young, 2), np.append(sires, dams))), (n, n)
    )
    prior = sp.diags_array(np.where(np.arange(n) < size, 2**0.5, 2.0)) @ descent
    recorded, herds = np.flatnonzero(np.arange(n) % size >= size // 2), n // 100
    records = sp.hstack([_dummies(np.arange(len(recorded)) % herds, herds), _dummies(recorded, n)])
    return _shuffled(records, sp.hstack([sp.csr_array((n, herds)), prior]))
