"""Minimum degree and nested dissection: valid orders on any graph, with little fill, whoever finds them."""

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmincos import gallery
from dmincos.factors import minimum_degree as by_degree
from dmincos.factors.dissection import separators
from dmincos.factors.dissection.graphs import WeightedGraph
from dmincos.factors.dissection.moves import SEPARATOR
from dmincos.factors.dissection.parts import nested_dissection
from dmincos.factors.elimination_tree import elimination_tree
from dmincos.factors.minimum_degree import minimum_degree
from dmincos.factors.ordering import graph_of
from dmincos.factors.pattern import Pattern
from dmincos.runners.current import current_runner
from dmincos.solvers.cholesky import dissecting


def graph_from(links):
    links = abs(sp.csr_array(links))
    return graph_of(Pattern.of(sp.csr_array(links + links.T + sp.eye_array(links.shape[0]))))


def operations(graph, order):
    return float(np.square(elimination_tree(graph, order).counts.astype(float)).sum())


def crossed(many, few, each):
    rows, columns = np.arange(many * each) // each, many + np.random.default_rng(0).integers(0, few, many * each)
    return sp.coo_array((np.ones(len(rows)), (rows, columns)), (many + few,) * 2)


def star(n):
    return sp.coo_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))


SHAPES = {
    "one node": lambda: sp.eye_array(1),
    "no links": lambda: sp.eye_array(700),
    "all hubs": lambda: np.ones((300, 300)),
    "star": lambda: star(2000),
    "small stars": lambda: sp.block_diag([star(150)] * 9),
    "path": lambda: sp.eye_array(3000, k=1),
    "islands": lambda: sp.block_diag([gallery.poisson2d(k) for k in (30, 2, 17, 5)] + [sp.eye_array(40)]),
    "twins": lambda: sp.kron(gallery.poisson2d(20), np.ones((3, 3))),
    "crossed": lambda: crossed(6000, 60, 3),
    **{f"random {k}": lambda k=k: sp.random_array((900, 900), density=5e-4 * 2**k, rng=k) for k in range(6)},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_both_orders_are_permutations_of_any_graph(shape):
    graph = graph_from(SHAPES[shape]())
    for order in minimum_degree(*graph), nested_dissection(graph):
        np.testing.assert_array_equal(np.sort(order), np.arange(len(graph.pointers) - 1))


@pytest.mark.parametrize("search", [separators.by_coarsening, separators.by_levels])
@pytest.mark.parametrize("shape", ["islands", "twins", "path", "random 3"])
def test_no_link_crosses_a_separator(shape, search):
    graph = graph_from(SHAPES[shape]())
    sides = search(WeightedGraph(*graph, np.ones(len(graph.pointers) - 1, np.int32))).sides
    assert not (np.repeat(sides, np.diff(graph.pointers)) + sides[graph.neighbours] == 1).any()
    assert "random" in shape or min(np.bincount(sides)[:SEPARATOR]) > len(sides) / 5


def test_a_cube_is_cut_by_no_more_than_a_plane_and_beats_minimum_degree():
    order = np.random.default_rng(0).permutation(24**3)
    A = sp.csr_array(gallery.poisson3d(24))[order][:, order]
    order = nested_dissection(graph := graph_from(A))
    rest = order[: -(24**2)]
    assert np.bincount(connected_components(A[rest][:, rest])[1]).max() < 0.68 * len(order)
    assert operations(graph, order) < 0.5 * operations(graph, minimum_degree(*graph))


def test_a_halo_counts_in_degrees_and_is_left_out():
    """Of a path whose first end touches the halo, only the other end can go without fill."""
    links = sp.eye_array(11, k=1, format="lil")
    links[9, 10], links[0, 10] = 0, 1
    assert minimum_degree(*graph_from(links), halo=1)[:8].tolist() == list(range(9, 1, -1))


def test_long_lists_that_go_stale_cost_no_fill():
    graph = graph_from(crossed(20_000, 60, 3))
    assert np.diff(graph.pointers).max() > by_degree._LONG_LIST and not by_degree.hubs_of(graph.pointers).any()
    assert operations(graph, minimum_degree(*graph)) <= 1.001 * operations(graph, np.arange(20_060))


@pytest.mark.parametrize("threads", [2, 7])
def test_the_order_does_not_depend_on_the_threads(threads, monkeypatch):
    monkeypatch.setattr(dissecting, "_LEAST_LINKS", 100)
    for shape in "islands", "twins", "small stars", "random 2":
        graph = graph_from(SHAPES[shape]())
        with dask.config.set(num_workers=threads):
            shared = nested_dissection(graph, lambda part: dissecting.shared_order(current_runner(), part))
        np.testing.assert_array_equal(shared, nested_dissection(graph))
