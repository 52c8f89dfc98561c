"""The shape of the source: no cycle of imports, solvers that keep to themselves, and one way through."""

import ast
import graphlib
from pathlib import Path

import dmincos

ROOT = Path(dmincos.__file__).parent
MODULES = {".".join(("dmincos", *path.relative_to(ROOT).with_suffix("").parts)): path for path in ROOT.rglob("*.py")}
MODULES = {name.removesuffix(".__init__"): path for name, path in MODULES.items()}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in MODULES else node.module for member in members)


def test_imports_form_no_cycle():
    graph = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50


def test_no_solver_imports_another_but_for_the_cholesky_factor_that_three_build_on():
    def solver_of(name):
        parts = name.split(".")
        return parts[2] if parts[1:2] == ["solvers"] and parts[2:] and (ROOT / "solvers" / parts[2]).is_dir() else None

    pairs = {(solver_of(name), solver_of(each)) for name, path in MODULES.items() for each in imported_by(path)}
    crossing = {(own, other) for own, other in pairs if own and other and own != other}
    assert crossing == {("distributed_cholesky", "cholesky"), ("qr", "cholesky"), ("updated", "cholesky")}


def naming(*words):
    """The modules that have one of these as a string of their own, but for commands and stores."""
    return {
        name
        for name, path in MODULES.items()
        if not name.startswith(("dmincos.cli", "dmincos.io.stores"))
        and any(
            isinstance(node, ast.Constant) and node.value in words for node in ast.walk(ast.parse(path.read_text()))
        )
    }


def test_one_module_says_converged_and_five_name_a_status():
    assert naming("converged") == {"dmincos.results.finish"}
    assert len(naming("converged", "stalled", "diverged", "singular", "indefinite")) <= 5


def test_each_call_reads_pose_choose_finish():
    paths = [path for path in (ROOT / "calls").glob("*.py") if path.stem in dmincos.__all__]
    for path in paths:
        calls = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call))
        names = [ast.unparse(node.func).removesuffix("_fit") for node in sorted(calls, key=lambda node: node.lineno)]
        assert [name for name in names if name in ("pose", "choose", "finish")] == ["pose", "choose", "finish"]
    assert len(paths) == 12
