"""Small models of the kinds that outgrow a factor, and their exact answers by LAPACK."""

import functools
from collections import namedtuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from singular_models import laplacian

Model = namedtuple("Model", "A constraints Z logdet")


def _cube(side):
    line = laplacian(sp.eye_array(side, k=1))
    return sp.kronsum(sp.kronsum(line, line), line)


def _random_links(rng, n, count):
    ends = rng.integers(0, n, (2, count))
    ring = sp.eye_array(n, k=1)
    return ring + sp.triu(sp.csr_array((rng.random(count), tuple(np.sort(ends, axis=0))), (n, n)), 1)


def _image(rng):
    return _cube(9) + sp.diags_array((rng.random(729) < 0.3) * rng.uniform(0.5, 2, 729))


def _smooth_field(rng):
    root = _cube(9) + 0.6 * sp.eye_array(729)
    return root @ root + sp.diags_array(25.0 * (rng.random(729) < 0.1))


def _crossed_effects(rng):
    levels = [rng.choice(size, 4000, p=rng.dirichlet(np.full(size, 0.7))) for size in (500, 200)]
    B = sp.hstack(
        [np.ones((4000, 1)), *(sp.eye_array(size, format="csr")[own] for size, own in zip((500, 200), levels))]
    )
    return B.T @ B + sp.diags_array(np.append(0, np.full(700, 3.0)))


def _graph(rng):
    units = sp.diags_array(10 ** rng.uniform(-4, 4, 700))
    return units @ (laplacian(_random_links(rng, 700, 1500)) + 0.3 * sp.eye_array(700)) @ units


def _pedigree(rng):
    """Henderson's equations without fixed effects, for a herd in which few sires have many offspring."""
    young = np.arange(100, 700)
    parents = np.append(rng.integers(0, young // 10) * 10 % (young - 1) // 2 * 2, rng.integers(0, young // 2) * 2 + 1)
    T = sp.eye_array(700) - sp.csr_array((np.full(1200, 0.5), (np.tile(young, 2), parents)), (700, 700))
    return T.T @ sp.diags_array(np.where(np.arange(700) < 100, 2.0, 4)) @ T + sp.diags_array(
        1.0 * (rng.random(700) < 0.6)
    )


def _intrinsic(rng):
    return laplacian(_random_links(rng, 700, 1500))


MODELS = {make.__name__[1:]: make for make in (_image, _smooth_field, _crossed_effects, _graph, _pedigree, _intrinsic)}


@functools.cache
def model(name, seed=0):
    """Shuffled. The intrinsic one sums to zero."""
    rng = np.random.default_rng(seed)
    A = sp.csr_array(MODELS[name](rng))
    order = rng.permutation(n := A.shape[0])
    A = ((A + A.T) / 2)[order][:, order]
    constraints = np.ones((1, n)) if name == "intrinsic" else None
    if constraints is None:
        s = A.diagonal() ** -0.5
        scaled = s[:, None] * A.toarray() * s
        return Model(
            A, None, s[:, None] * np.linalg.inv(scaled) * s, np.linalg.slogdet(scaled)[1] - 2 * np.log(s).sum()
        )
    N = scipy.linalg.null_space(constraints)
    return Model(A, constraints, N @ np.linalg.solve(N.T @ A @ N, N.T), np.linalg.slogdet(N.T @ A @ N)[1])
