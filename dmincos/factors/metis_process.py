"""A program, not a module: METIS's order, for the graph on standard input.

METIS holds the GIL while it runs, and takes over SIGTERM. In a process of its own it does neither to ours.
The arguments are pymetis's folder, the number of nodes, and then the parent's `sys.path`.
"""

import ctypes
import glob
import importlib.util
import os
import sys
from typing import Any

_SET_PARENT_DEATH_SIGNAL, _KILL = 1, 9


def _order(folder: str, pointers: Any, neighbours: Any) -> Any:
    try:  # its compiled part alone loads ten times as fast as the package
        (path,) = glob.glob(os.path.join(glob.escape(folder), "_internal*.so"))
        spec: Any = importlib.util.spec_from_file_location("pymetis._internal", path)
        spec.loader.exec_module(compiled := importlib.util.module_from_spec(spec))
        return compiled.edge_nd(pointers, neighbours, None, compiled.Options())[0]
    except (ValueError, TypeError, AttributeError, ImportError):
        import pymetis

        return pymetis.nested_dissection(pymetis.CSRAdjacency(pointers, neighbours))[0]


if __name__ == "__main__":
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, _KILL)
    sys.path += sys.argv[3:]
    numbers, cut = memoryview(sys.stdin.buffer.read()).cast("q"), int(sys.argv[2]) + 1
    sys.stdout.buffer.write(_order(sys.argv[1], numbers[:cut], numbers[cut:]))
