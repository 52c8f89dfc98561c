"""Nested dissection by METIS, in a process that can be stopped."""

from __future__ import annotations

import importlib.util
import logging
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from dmincos import interrupts
from dmincos.factors.elimination_tree import Graph

logger = logging.getLogger("dmincos")

_PROGRAM = Path(__file__).with_name("metis_process.py")


def _output(command: list[str], given: bytes) -> bytes:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as child:
        try:
            with interrupts.Crew(1) as crew:
                exchange = crew.submit(child.communicate, given)
                while True:
                    with suppress(TimeoutError):
                        return exchange.result(0.2)[0]
                    interrupts.check()
        finally:
            child.kill()


def nested_dissection(graph: Graph) -> np.ndarray | None:
    """METIS's order, where it is installed and the graph has links."""
    package, n = importlib.util.find_spec("pymetis"), len(graph.pointers) - 1
    if not (package and package.origin and len(graph.neighbours)) or getattr(sys, "frozen", False):
        return None
    command = [sys.executable, "-I", "-S", str(_PROGRAM), str(Path(package.origin).parent), str(n), *map(str, sys.path)]
    with suppress(OSError):
        if len(output := _output(command, np.concatenate(graph, dtype=np.int64).tobytes())) in (4 * n, 8 * n):
            return np.frombuffer(output, f"i{len(output) // n}").astype(np.int64)
    logger.warning("METIS gave no order, so the factor may be larger than it need be")
    return None
