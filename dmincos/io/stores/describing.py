"""What a stored result or checkpoint says of itself."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore, partial_folder, read_certificate, read_receipts


def _progress(folder: Path) -> dict[str, Any] | None:
    if not (record := ResultStore.read_record(folder)):
        return None
    blocks = -(-record["n"] // record["width"]) if "width" in record else None
    counts = {"blocks_written": len(read_receipts(folder, record)), "blocks": blocks}
    return {"state": "failed" if record.get("failed") else "unfinished", "n": record["n"], **counts}


def describe_store(path: Path) -> dict[str, Any] | None:
    """What a store or an unfinished run says of itself, or None if dmincos did not write anything at this path."""
    unfinished = _progress(path) or _progress(partial_folder(path))
    if certificate := read_certificate(path):
        return {"state": "finished", **certificate, **({"replacement": unfinished} if unfinished else {})}
    if record := Checkpoint.read_record(path):
        names = "n", "method", "iterations", "residual", "format_version", "fingerprint"
        return {"state": "checkpoint", **{name: record[name] for name in names}}
    return unfinished
