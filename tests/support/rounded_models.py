"""Matrices that were singular before they were saved, or are definite only under constraints."""

import numpy as np


def relationships(n=60, markers=800, missing=0.0, seed=0):
    """From centred genotypes, with each pair divided by its own count of markers, as PLINK does."""
    rng = np.random.default_rng(seed)
    genotypes = rng.binomial(2, rng.uniform(0.2, 0.8, markers), (n, markers))
    is_seen = rng.random(genotypes.shape) >= missing
    p = (genotypes * is_seen).sum(axis=0) / is_seen.sum(axis=0) / 2
    scores = is_seen * (genotypes - 2 * p) / np.sqrt(2 * p * (1 - p))
    return scores @ scores.T / (1.0 * is_seen @ is_seen.T)


def correlations(n=60, people=25, seed=0):
    """Of more markers than people, so of low rank."""
    found = np.corrcoef(np.random.default_rng(seed).binomial(2, 0.4, (n, people)))
    return (found + found.T) / 2


def variogram(n=40, power=1, seed=0):
    """Minus a power of the distances, with the rows under which it is definite."""
    points = np.random.default_rng(seed).random((n, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    return (-distances, np.ones((1, n))) if power == 1 else (distances**power, np.vstack([np.ones(n), points.T]))


def printed(A, form):
    return np.char.mod(form, A).astype(float)


SAVED = {
    "float32": lambda A: A.astype(np.float32),
    "float32, widened": lambda A: A.astype(np.float32).astype(float),
    "float32, as pandas prints it": lambda A: A.astype(np.float32).astype(str).astype(float),
    "float32, in 15 digits": lambda A: printed(A.astype(np.float32), "%.15g"),
    "6 digits": lambda A: printed(A, "%.6g"),
    "10 digits": lambda A: printed(A, "%.10g"),
    "5 decimals": lambda A: A.round(5),
}
