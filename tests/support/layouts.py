"""One small relationship matrix, written as people write it."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np

IDS = ["0071", "0008", "0450", "0012", "0900", "0033", "0260"]
NAMES = ["sire", "dam", "Röslein", "calf_1", "calf-2", "x9", "last"]


def relationships(n=7, seed=0):
    """Exact in float32 and in six decimals, with zeros among its entries."""
    rng = np.random.default_rng(seed)
    links = np.tril(rng.integers(-8, 9, (n, n)) * (rng.random((n, n)) < 0.6), -1) / 64
    return links + links.T + np.diag(abs(links + links.T).sum(axis=1) + rng.integers(33, 60, n) / 64)


A = relationships()
Z = np.linalg.inv(A)


def lines(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def triplet_rows(names, part=np.tril, matrix=A):
    return [(names[i], names[j], matrix[i, j]) for i, j in zip(*part(matrix).nonzero())]


def lower_rows(matrix=A):
    return [row[: i + 1] for i, row in enumerate(matrix.tolist())]


def table_rows(ids, corner=("",), matrix=A):
    return [[*corner, *ids], *([name, *row] for name, row in zip(ids, matrix.tolist()))]


def column(values):
    return lines([value] for value in values)


def saved(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def with_ids(name, content, ids=IDS):
    kind = "grm" if ".grm" in name else "rel"
    saved(f"{name.partition('.')[0]}.{kind}.id", lines((("family", each) for each in ids), "\t"))
    return saved(name, content)


def lower_bytes(dtype, matrix=A):
    return matrix[np.tri(len(matrix), dtype=bool)].astype(dtype).tobytes()


COUNT, FROM_0 = [str(k) for k in range(1, 8)], [str(k) for k in range(7)]
PAIRS = [(i + 1, j + 1, 5000, A[i, j]) for i in range(7) for j in range(i + 1)]
SIZES = 7, 7, len(triplet_rows(COUNT))

# Each text's rows, its layout, and the labels that a command shows.
TEXTS = {
    "IDs under an empty corner": (table_rows(IDS, ['""']), "table", IDS),
    "IDs under a named corner": (table_rows(IDS, ["animal"]), "table", IDS),
    "IDs under no corner": (table_rows(IDS, []), "table", IDS),
    "triplets from 0": (triplet_rows(range(7)), "triplets", FROM_0),
    "triplets from 1": (triplet_rows(range(1, 8)), "triplets", COUNT),
    "upper triplets": (triplet_rows(range(1, 8), np.triu), "triplets", COUNT),
    "all triplets": (triplet_rows(range(1, 8), np.array), "triplets", COUNT),
    "triplets under a header": ([("row", "col", "value"), *triplet_rows(range(1, 8))], "triplets", COUNT),
    "named triplets": (triplet_rows(NAMES), "triplets", NAMES),
    "triplets of IDs": (triplet_rows(IDS, np.array), "triplets", IDS),
    "triplets from 0 after their sizes": ([SIZES, *triplet_rows(range(7))], "triplets", FROM_0),
    "triplets from 1 after their sizes": ([SIZES, *triplet_rows(range(1, 8))], "triplets", COUNT),
    "triplets of IDs after their sizes": ([SIZES, *triplet_rows(IDS)], "triplets", IDS),
    "ragged lower": (lower_rows(), "lower", COUNT),
    "lower under names": ([NAMES, *lower_rows()], "lower", NAMES),
    "lower after IDs": ([[name, *row] for name, row in zip(IDS, lower_rows())], "lower", IDS),
    "lower between IDs": ([IDS, *([name, *row] for name, row in zip(IDS, lower_rows()))], "lower", IDS),
    "lower in a column": ([[value] for row in lower_rows() for value in row], "lower", COUNT),
    "flat": ([[value] for value in A.ravel()], "flat", COUNT),
    "flat after a count": ([[7], *([value] for value in A.ravel())], "flat", COUNT),
}
BY_NAME = {
    "g.grm.bin": lower_bytes("<f4"),
    "g.grm.sp": lines(triplet_rows(range(7)), "\t"),
    "g.grm.gz": gzip.compress(lines(PAIRS, "\t").encode()),
    "g.grm": lines(PAIRS, "\t"),
    "triangle.rel": lines(lower_rows(), "\t"),
    "square.rel": lines(A, "\t"),
    "square0.rel": lines(np.tril(A), "\t"),
    "triangle4.rel.bin": lower_bytes("<f4"),
    "triangle8.rel.bin": lower_bytes("<f8"),
    "square4.rel.bin": A.astype("<f4").tobytes(),
    "square8.rel.bin": A.astype("<f8").tobytes(),
    "square0.rel.bin": np.tril(A).astype("<f8").tobytes(),
}


def printed_table(text):
    """The header, the labels and the numbers of a command's CSV."""
    header, *rows = csv.reader(io.StringIO(text))
    return header, [row[0] for row in rows], np.array([row[1:] for row in rows], float)
