"""A file's matrix, alone or with its labels."""

from __future__ import annotations

import os
from typing import Any, Literal

from dmincos.io.reading import MatrixFile, explained
from dmincos.problem.inputs import taken
from dmincos.problem.labels import Labels, axes_of
from dmincos.problem.tables import Labelled, Pair


def read_matrix(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    layout: Literal["table", "triplets", "lower", "flat"] | None = None,
    with_labels: bool = False,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int | None = None,
) -> Any:
    """Read a real matrix from a file.

    The formats are Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB (v5 to v7.3), HDF5, .npy, .npz, Zarr,
    Parquet, Feather, text, GCTA's and PLINK's relationship matrices, and tar archives. A file may be compressed with
    gzip, bzip2 or xz.

    Parameters
    ----------
    path : str or path
        A local file, or a Zarr folder.
    variable : str, optional
        Which array, where a file has several. "rhs" is the right-hand side stored with a matrix.
    layout : {"table", "triplets", "lower", "flat"}, optional
        How a text holds a symmetric matrix: as lines of row, column and value; as its lower triangle by rows; or as
        all n² numbers in sequence. Without it, any text that is a table of numbers is returned as that table.
    with_labels : bool, default False
        Return the pair (matrix, labels), which every call also takes in place of the matrix.
    header : bool, optional
        Whether a text starts with a header, if it leaves that in doubt.
    decimal : {".", ","}, optional
        Its decimal mark, likewise.
    encoding : str, optional
        That of a text, by Python's name for it. Unicode and Windows-1252 are recognised without it.
    max_bytes : int, optional
        The most that the file may expand to. The default is 100 times its size, or 256 MB if that is more.

    Returns
    -------
    matrix : SciPy sparse array, dask array or ndarray
        Sparse from a sparse format: CSR, except that Matrix Market's coordinates stay COO as they do in SciPy. Lazy
        from Zarr, or from a large binary relationship matrix.
    labels : list of str, or None
        Only `with_labels`. Those of the rows; or else of the columns. A square table's columns are then put in the
        order of its rows.

    Raises
    ------
    InputError
        The file is missing, damaged, ambiguous, too large or not a real matrix.

    Examples
    --------
    >>> import dmincos, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "pair.txt")).write_text("sire sire 2\\ndam sire 1\\ndam dam 2\\n")
    ...     A, labels = dmincos.read_matrix(path, layout="triplets", with_labels=True)
    >>> A.toarray().tolist(), labels
    ([[2.0, 1.0], [1.0, 2.0]], ['sire', 'dam'])
    """
    hints = {"layout": layout, "header": header, "decimal": decimal, "encoding": encoding}
    file = MatrixFile(path, max_bytes, wants_labels=bool(with_labels), **hints)
    values = file.array(variable)
    if not with_labels:
        return values
    table = Labelled(values, file.contents.row_labels, file.contents.column_names)
    if table.rows is table.columns:  # a million IDs need not be compared with themselves
        return Pair.of(table, list(table.rows))
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        with explained(file.path):
            labels, order = Labels.of(table, gram=False)
        if order is not None:
            table = Labelled(taken(values, order, axis=1), table.rows, [table.columns[k] for k in order])
        return Pair.of(table, labels.names())
    rows, columns = axes_of(table, "A")
    return Pair.of(table, (rows if rows.has_own or columns.labels is None else columns).names())
