"""Whatever a refusal advises is followed. The call must then succeed, or fail for another reason."""

import itertools
import re
import warnings

import dask.threaded
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from layouts import A as SMALL
from layouts import lines, saved, table_rows, triplet_rows
from rounded_models import SAVED, correlations, relationships, variogram
from scipy.sparse.linalg import aslinearoperator
from singular_models import grid, walk

import dmincos
from dmincos import ConvergenceError, InputError, gallery
from dmincos.runners.local import LocalRunner

ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 30)))[0]


def with_spectrum(values):
    return ((A := ROTATION * values @ ROTATION.T) + A.T) / 2


MATRICES = {
    "a Laplacian": grid(5).toarray(),
    "a second-order walk": walk(30, 2).toarray(),
    "an empty row": np.pad(SMALL, (0, 1)),
    "float32 relationships": SAVED["float32"](relationships(30, seed=1)),
    "rounded correlations": SAVED["6 digits"](correlations(30, 12)),
    "no gap": with_spectrum(np.logspace(0, -19, 30)),
    "no gap, rounded": with_spectrum(np.logspace(0, -9, 30)).round(7),
    "Hilbert": scipy.linalg.hilbert(30),
    "a Gaussian kernel": np.exp(-np.square(np.subtract.outer(*[np.linspace(0, 3, 30)] * 2))),
    "ill-conditioned": with_spectrum(np.logspace(0, -13, 30)),
    "a variogram": variogram(30)[0],
    "missing genotypes": relationships(30, missing=0.05) - 1e-3,
    "definite": gallery.poisson2d(5).toarray(),
}
CALLS = {
    "inverse": dmincos.inverse,
    "solve": lambda A, **options: dmincos.solve(A, np.cos(np.arange(A.shape[0])), **options),
    "inverse_diagonal": dmincos.inverse_diagonal,
    "factorize": dmincos.factorize,
    "sample": dmincos.sample,
    "preconditioner": dmincos.preconditioner,
    "sparse_inverse": dmincos.sparse_inverse,
}
OPTIONS = [{}, {"factor": False, "maxiter": 200}, {"maxiter": 2}, {"rtol": 1e-15}, {"constraints": "nullspace"}]
OPTIONS += [{"constraints": np.ones(30)}]
ASKING_TO_ITERATE = "factor", "maxiter", "method", "traces", "scaling"


def refusal(call, A, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            call(A, **options)
        except (ConvergenceError, InputError) as error:
            return error
    return None


def reason(error):
    """Its first sentence, without the figures."""
    return re.sub(r"[-+0-9.e]*[0-9]", "", getattr(error, "cause", str(error)).partition(". ")[0])


def remedies(message, A, options):
    """The advice that can be followed to the letter, each as a matrix and options."""
    if "constraints='nullspace'" in message:
        yield "nullspace", A, options | {"constraints": "nullspace"}
    if "pass those rows" in message and not isinstance(A, scipy.sparse.linalg.LinearOperator):
        yield "rows", A, options | {"constraints": np.ones(A.shape[0])}
    if "without the options that ask to iterate" in message or "leave out factor=False" in message:
        options = {name: value for name, value in options.items() if name not in ASKING_TO_ITERATE}
    if "factor=True" in message or "leave out factor=False" in message:
        yield "factor", A, options | ({"factor": True} if "factor=True" in message else {})
    elif "factor=False" in message:
        yield "iterate", A, options | {"factor": False}
    if found := re.search(r"rtol=(\S+) or more", message):
        yield "rtol", A, options | {"rtol": float(found[1])}
    if "traces='exact'" in message:
        yield "traces", A, options | {"traces": "exact"}
    if (found := re.search(r"a ridge of (\S+) times", message)) and isinstance(A, np.ndarray):
        yield "ridge", A + float(found[1]) * np.eye(len(A)), options


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_advice_of_every_call(name):
    followed, call = set(), CALLS[name]
    for (kind, A), form, options in itertools.product(MATRICES.items(), (np.asarray, aslinearoperator), OPTIONS):
        try:
            error = refusal(call, form(A), options)
        except TypeError:  # not every call has every option
            continue
        for advice, *again in remedies(str(error), form(A), options) if error else ():
            after = refusal(call, *again)
            where = f"{kind}, {form.__name__}, {options}: {error} Then, after {advice}: {after}"
            assert not isinstance(after, InputError) and (not after or reason(after) != reason(error)), where
            assert not (advice == "nullspace" and re.search("cannot be told|cannot find", str(after))), where
            followed.add(advice)
    assert "nullspace" in followed if name not in ("preconditioner", "sparse_inverse") else followed <= {"ridge"}


def test_the_advice_for_a_dependent_design():
    x = np.random.default_rng(0).random((50, 2))
    B, y = np.column_stack([x, x @ [1, 2], np.ones(50)]), x[:, 0] ** 2
    for form in np.asarray, sp.csr_array:
        with pytest.raises(ConvergenceError, match="columns 0, 1, 2.*'nullspace'.*remove one of them, or use damp="):
            dmincos.lstsq(form(B), y)
        np.testing.assert_allclose(dmincos.lstsq(form(B), y, constraints="nullspace").x, np.linalg.pinv(B) @ y)
        assert dmincos.lstsq(form(B[:, 1:]), y).converged and dmincos.lstsq(form(B), y, damp=0.1).converged


@pytest.mark.parametrize("noise", [0, 1e-11, 1e-9])
def test_the_advice_for_constraints_that_leave_a_design_nearly_dependent(noise):
    x = np.random.default_rng(0).random((50, 4))
    B, y = np.column_stack([x[:, :3], x[:, :2] @ [1, 2] + noise * x[:, 3]]), x[:, 0] ** 2
    message = str(refusal(lambda B, **options: dmincos.lstsq(B, y, **options), B, {"constraints": [0, 0, 1, 0]}))
    assert "Add a constraint there" in message and "nullspace" not in message
    assert dmincos.lstsq(B, y, constraints=[[0, 0, 1, 0], [0, 0, 0, 1]]).converged


def test_a_factor_that_does_not_fit_advises_iterating_only_where_that_can_answer(force):
    force(runner=LocalRunner(dask.threaded.get, memory=3e6))
    A = gallery.poisson3d(22)
    for name in "factorize", "sample", "solve", "inverse_diagonal":
        error = refusal(CALLS[name], A, {} if name == "factorize" else {"factor": True})
        assert isinstance(error, InputError)
        assert "factor=False" not in str(error) or refusal(CALLS[name], A, {"factor": False}) is None


FILES = {
    "a tall table": lines(np.random.default_rng(0).random((9, 4))),
    "three tall columns": lines(np.random.default_rng(0).integers(1, 9, (200, 3))),
    "a wide table": lines(np.random.default_rng(0).random((4, 9))),
    "truncated triplets": lines(triplet_rows(range(7))[:-1]),
    "a truncated table": lines(SMALL[:-1]),
    "a truncated table with names": lines(table_rows("abcdefg")[:-1], ","),
    "one triangle": lines(np.tril(SMALL)),
    "a header of numbers": lines([range(11, 18), *SMALL]),
    "a header of 0, 1, 2": lines([range(3), *triplet_rows(range(7))], ","),
    "grouped digits": "2,000\t1,000\n1,000\t2,000\n",
    "a Laplacian": lines(MATRICES["a Laplacian"]),
    "a variogram": lines(MATRICES["a variogram"]),
    "rounded correlations": lines(MATRICES["rounded correlations"]),
}
FLAG = r"--(?:gram|header|no-header|factor|no-factor|(?:layout|constraints|rtol) [-+\w]+|decimal [.,])"


def test_the_flags_that_a_command_advises(cli):
    followed = set()
    for (name, content), suffix in itertools.product(FILES.items(), (".txt", ".mtx")):
        code, _, err = cli("diagonal", path := saved("k" + suffix, content))
        message = err.splitlines()[-1] if code else ""
        for flag in re.findall(FLAG, message):
            code, _, after = cli("diagonal", path, *flag.split())
            assert code == 0 or after.splitlines()[-1] != message, (name, flag, message)
            assert code == 0 or flag != "--gram", (name, message, after)
            followed.add(flag.split()[0])
    assert followed >= {"--gram", "--header", "--no-header", "--layout", "--constraints", "--decimal"}
