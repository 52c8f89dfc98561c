"""GCTA's and PLINK's relationship matrices. Their names give the format, and an ID file beside them the size."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmincos.errors import InputError
from dmincos.io import text
from dmincos.io.contents import Contents, Request
from dmincos.io.layouts import packed, sequences, triplets
from dmincos.io.layouts.body import Body
from dmincos.io.layouts.entries import Entries

_NAME = re.compile(r"(?is)(.*\.(grm|rel))(\.bin|\.sp|\.N\.bin|\.id)?(\.gz|\.bz2|\.xz)?")
_KINDS = {
    "grm.bin": "GCTA's binary relationship matrix",
    "grm.sp": "GCTA's sparse relationship matrix",
    "grm": "GCTA's list of relationships",
    "rel.bin": "PLINK's binary relationship matrix",
    "rel": "PLINK's relationship matrix",
}
_MISMATCH = "the file is truncated, or the ID file is another matrix's"


class Named(NamedTuple):
    path: Path
    kind: str
    ids: Path
    is_compressed: bool

    @classmethod
    def of(cls, path: Path) -> Named | None:
        if not (match := _NAME.fullmatch(path.name)):
            return None
        kind, ids = (match[2] + (match[3] or "")).lower(), match[1] + (".ID" if match[2].isupper() else ".id")
        return cls(path, kind, path.with_name(ids), bool(match[4]))

    @property
    def is_matrix(self) -> bool:
        return self.kind in _KINDS

    @property
    def is_binary(self) -> bool:
        return self.kind in ("grm.bin", "rel.bin")

    def refusal(self) -> InputError:
        """For the other files of a set."""
        content, stem = "IDs" if self.kind.endswith(".id") else "counts of variants", self.ids.name[:-3]
        return InputError(f"this file holds the {content}; give the matrix beside it, such as {stem}.bin")

    def labels(self, encoding: str | None) -> list[str]:
        if not self.ids.is_file():
            raise InputError(f"its ID file {self.ids} is missing, which gives the size and the labels")
        try:
            return _labels(text.decoded(text.as_utf8(self.ids.read_bytes(), encoding)))
        except InputError as error:
            raise InputError(f"its ID file {self.ids.name}: {error}") from None

    def contents(self, matrix: Any, labels: list[str]) -> Contents:
        contents = Contents.of(matrix, f"{_KINDS[self.kind]}, with the IDs in {self.ids.name}")
        contents.row_labels = contents.column_names = labels
        return contents

    def mismatch(self, found: str, n: int, needed: str = "") -> InputError:
        return InputError(f"it has {found}, but {self.ids.name} has {n} IDs{needed}: {_MISMATCH}")


def _labels(content: str) -> list[str]:
    """The individuals; after their family and a colon, if only that tells them apart."""
    is_tabbed = all("\t" in line.strip() for line in content.split("\n") if line.strip())
    rows = [(k, line.split("\t" if is_tabbed else None)) for k, line in enumerate(content.split("\n"), 1)]
    rows = [(k, cells) for k, row in rows if (cells := [cell.strip().strip('"') for cell in row if cell.strip()])]
    header = []
    while rows and (rows[0][1][0].startswith("#") or rows[0][1] in (["FID", "IID"], ["IID"])):
        header = " ".join(rows.pop(0)[1]).lstrip("#").upper().split()
    if not rows:
        raise InputError("it holds no IDs")
    width = len(header) if "IID" in header else min(len(rows[0][1]), 2)
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} cell(s), but should have {width}")
    individuals = [cells[header.index("IID") if "IID" in header else -1] for _, cells in rows]
    if len(set(individuals)) == len(rows):
        return individuals
    labels = [":".join(cells) for _, cells in rows]
    if (most := Counter(labels).most_common(1)[0])[1] > 1:
        first, second, *_ = (line for (line, _), label in zip(rows, labels) if label == most[0])
        raise InputError(f"line {second} repeats the ID {most[0]!r} of line {first}")
    return labels


def read_binary(named: Named, request: Request, is_limit_given: bool, inflate: Callable[[bytes], Any]) -> Contents:
    labels = named.labels(request.encoding)
    data, n = inflate(named.path.read_bytes()) if named.is_compressed else None, len(labels)
    size = named.path.stat().st_size if data is None else len(data)
    forms = [("lower", 4)] if named.kind == "grm.bin" else [("lower", 4), ("lower", 8), ("flat", 4), ("flat", 8)]
    sizes = {packed.count_of(layout, n) * width: (layout, np.dtype(f"<f{width}")) for layout, width in forms}
    if size not in sizes:
        raise named.mismatch(f"{size} bytes", n, f", which need {' or '.join(map(str, sorted(sizes)))}")
    (layout, dtype), is_lazy = sizes[size], data is None and n > packed.LAZY_ABOVE
    if is_limit_given or not is_lazy:
        request.allow(8 * n * n, f"a matrix of size {n} × {n}")
    if is_lazy:
        return named.contents(packed.lazy(named.path, n, dtype, layout), labels)
    return named.contents(packed.from_bytes(data or named.path.read_bytes(), n, dtype, layout), labels)


def read_text(named: Named, body: Body) -> Contents:
    labels = named.labels(body.request.encoding)
    read = {"rel": _rows, "grm": _pairs, "grm.sp": _pairs}[named.kind]
    return named.contents(read(named, body, len(labels)), labels)


def _rows(named: Named, body: Body, n: int) -> np.ndarray:
    """PLINK's triangle, its square, or its square with zeros above the diagonal."""
    _, counts = sequences.shape_of(body)
    matrix = sequences.read(body, ["lower" if counts[0] == 1 else "flat"]).arrays["A"]()
    if len(matrix) != n:
        raise named.mismatch(f"{len(matrix)} rows", n)
    return packed.mirror_lower(matrix) if sequences.is_lower(matrix) else matrix


def _pairs(named: Named, body: Body, n: int) -> Any:
    is_sparse = named.kind == "grm.sp"
    found = triplets.scanned(body, triplets.required_shape(body, 3 if is_sparse else 4))
    if (names := found.names) is not None:
        k = next(k for k, name in enumerate(names) if not re.fullmatch("0|[1-9][0-9]{0,14}", name))
        line = triplets.line_with(found, found.keys == k)
        raise InputError(f"line {line}: {text.shown(names[k])} is not an index")
    numbers = range(0, n) if is_sparse else range(1, n + 1)
    if (is_outside := (found.keys < numbers[0]) | (found.keys > numbers[-1])).any():
        line, index = triplets.line_with(found, is_outside), found.keys.T[is_outside.T][0]
        raise InputError(
            f"line {line}: the index {index} is out of range, since the {n} IDs of {named.ids.name} are numbered from "
            f"{numbers[0]} to {numbers[-1]}"
        )
    entries = Entries.of(found, found.keys - numbers[0], numbers)
    matrix, count = entries.symmetric(), len(np.unique(entries.rows[entries.rows == entries.columns]))
    if count < n:
        raise named.mismatch(f"{count} diagonal entries", n)
    if not is_sparse and matrix.nnz < n * n:
        raise named.mismatch(f"{(matrix.nnz + n) // 2} pairs", n, f", which need {packed.count_of('lower', n)}")
    return matrix if is_sparse else matrix.toarray()
