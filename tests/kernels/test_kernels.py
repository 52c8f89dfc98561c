import tracemalloc
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, random_sparse_spd

import dmincos
from dmincos import gallery
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.kernels.dense.thin import thin_product
from dmincos.kernels.precise.compensated import sparse_product
from dmincos.kernels.precise.splitting import product, product_error
from dmincos.kernels.stepping import sweeper
from dmincos.operators.local import DenseOperator, SparseOperator
from dmincos.options import Options
from dmincos.solvers.mincos.scaling import scaled_system
from dmincos.steps import Iterate, Round, Step

STEPS = (
    Step(length=0.5, carry=True),
    *[Step(momentum=0.3, length=0.6, carry=True)] * 11,
    Step(0.9, length=0.4, slot=0),
    Step(1.1, length=0.2, slot=1),
    Step(mix=(0.4, 0.7)),
    Step(length=0.3),
)


def pair(seed):
    A = random_sparse_spd(600 + seed, seed, 0.002) if seed % 2 else gallery.poisson2d(25 + seed)
    scaling = "jacobi" if seed % 4 < 2 else "none"
    return scaled_system(SparseOperator(A), scaling), scaled_system(DenseOperator(dense(A)), scaling)


@pytest.mark.parametrize("seed", range(4))
def test_fused_step_matches_array_arithmetic(seed):
    fused, plain = pair(seed)
    columns = slice(5, 26)
    ours, theirs = Iterate(fused.zeros(21)), Iterate(plain.zeros(21))
    for step in STEPS:
        (ours, sums), (theirs, expected) = fused.advance(columns, ours, step), plain.advance(columns, theirs, step)
        np.testing.assert_allclose(sums, expected, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(fused.unpack(ours.x, 21), theirs.x, atol=1e-13)


@pytest.mark.parametrize("cache", [10**4, 2 * 10**5, 10**7])
@pytest.mark.parametrize("single", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("seed", range(4))
def test_wavefront_matches_array_arithmetic(seed, single, cache, monkeypatch):
    monkeypatch.setattr(sweeper, "CACHE_BYTES", cache)
    fused, plain = pair(seed)
    program = Round(STEPS[:9], single=single[0]), Round(STEPS, single=single[1])
    tolerance = 1e-5 if any(single) else 1e-12
    (X, sums), (expected, expected_sums) = (
        each.invert_columns(program, slice(3, 500), keep=True) for each in (fused, plain)
    )
    np.testing.assert_allclose(X, expected, atol=tolerance)
    np.testing.assert_allclose(sums, expected_sums, rtol=10 * tolerance, atol=10 * tolerance)
    for width in (1, 40):
        block = np.random.default_rng(0).standard_normal((fused.n, width))
        np.testing.assert_allclose(fused.solve(program, block), plain.solve(program, block), atol=10 * tolerance)


def test_tasks_of_a_tiled_product_skip_zero_tiles():
    A = da.from_array(dense(gallery.poisson2d(20)), 100).map_blocks(sp.csr_array, meta=np.empty((0, 0)))
    x = da.ones((400, 400), chunks=20)
    image = pose(A, Context.current(Options(chunks=20)), gram=False)[0].matrix.tiled.multiply(x)
    assert sum("multiply" in key[0] for key in image.dask) == x.npartitions
    np.testing.assert_allclose(image.compute(), gallery.poisson2d(20) @ np.ones((400, 400)))


def test_memory_for_a_tall_dask_matrix_does_not_grow_with_its_rows():
    def peak(rows):
        B = da.random.default_rng(0).standard_normal((rows, 100), chunks=(4000, 50))
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            dmincos.gram_inverse(B)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(400_000) < 1.5 * peak(40_000)


def test_gallery_against_closed_forms():
    line = 2 - 2 * np.cos(np.arange(1, 5) * np.pi / 5)
    np.testing.assert_allclose(np.linalg.eigvalsh(dense(gallery.poisson2d(4))), np.sort(np.add.outer(line, line), None))
    cube = np.sort(np.add.outer(np.add.outer(line, line), line), None)
    np.testing.assert_allclose(np.linalg.eigvalsh(dense(gallery.poisson3d(4))), cube)
    assert abs(np.triu(np.linalg.inv(gallery.lehmer(8)), 2)).max() < 1e-12
    wathen = dense(gallery.wathen(5, 3, seed=2))
    scaled = np.linalg.eigvalsh(wathen / np.sqrt(np.outer(wathen.diagonal(), wathen.diagonal())))
    assert len(wathen) == 3 * 15 + 10 + 6 + 1
    np.testing.assert_allclose(scaled[[0, -1]], [0.25, 4.5])


@pytest.mark.parametrize("layout", ["C", "F", "strided", "reversed", "sparse", "compensated"])
@pytest.mark.parametrize(("depth", "may_compile"), [(1, False), (2, False), (2, "wide"), (2, "narrow")])
def test_precise_products_are_within_their_worst_case(layout, depth, may_compile, monkeypatch):
    monkeypatch.setattr("dmincos.kernels.precise.offset.has_wide_registers", lambda: may_compile == "wide")
    rng, rational = np.random.default_rng(depth), np.vectorize(Fraction, otypes=[object])
    s = 2.0 ** rng.integers(-40, 40, 90)
    scaled, x = np.vstack([np.full(90, 0.1), np.zeros(90), rng.standard_normal((5, 90))]), rng.standard_normal((90, 19))
    x[:, 0], x[:, 1], x[:, 2] = 1 / 3, 0, x[:, 2] * 1e-30
    matrix, block = scaled / s, x * s[:, None]
    given = {
        "F": np.asfortranarray,
        "strided": lambda values: np.repeat(values, 2, axis=1)[:, ::2],
        "reversed": lambda values: values[::-1].copy()[::-1],
        "sparse": sp.csr_array,
    }.get(layout, np.asarray)(matrix)
    found = (
        sparse_product(sp.csr_array(matrix), block)
        if layout == "compensated"
        else product(given, block, depth, s, may_compile)
    )
    errors = abs(rational(found.high) + rational(found.low) - rational(matrix) @ rational(block)).astype(float)
    assert (
        errors <= product_error(90, 90, depth) * np.outer(np.linalg.norm(scaled, axis=1), np.linalg.norm(x, axis=0))
    ).all()


@pytest.mark.parametrize(("height", "probes"), [(47, 8), (40, 16), (5, 8), (47, 3)])
@pytest.mark.parametrize("width", [1, 8, 21])
@pytest.mark.parametrize("order", "CF")
def test_thin_products(order, width, height, probes):
    tall = np.array(gallery.normal(50, 30), order=order)[-height:, 2 : 2 + width]
    columns = gallery.normal(width, probes)
    np.testing.assert_allclose(thin_product(tall, columns), tall @ columns, atol=1e-14)
