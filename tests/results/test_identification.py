"""Which estimates the data determine."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp

import dmincos


def panel(seed=0, units=12, periods=6):
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    B = pd.get_dummies(pd.DataFrame({"unit": unit, "period": period}), columns=["unit", "period"], dtype=float)
    B.insert(0, "x", rng.standard_normal(len(B)))
    B.insert(1, "absorbed", 1e3 * rng.random(periods)[period])
    return B, B.x + rng.standard_normal(len(B))


@pytest.mark.parametrize("seed", range(12))
def test_it_is_what_no_null_vector_moves(seed):
    rng = np.random.default_rng(seed)
    B = rng.integers(-3, 4, (40, 9)) * (rng.random((40, 9)) < 0.5) * 2.0 ** rng.integers(-8, 8, 9)
    for _ in range(2):
        first, *others = rng.choice(9, 3, replace=False)
        B[:, first] = B[:, others].sum(axis=1)
    null = scipy.linalg.null_space(B / np.linalg.norm(B, axis=0))
    for form in np.asarray, sp.csr_array:
        for constraints in "nullspace", rng.standard_normal(null.T.shape):
            fit = dmincos.lstsq(form(B), rng.standard_normal(40), constraints=constraints)
            assert fit.is_identified.tolist() == (abs(null).max(axis=1) < 1e-10).tolist()


def test_the_summary_and_the_table_mark_them(cli):
    B, y = panel()
    fit = dmincos.lstsq(B, y, constraints="nullspace")
    for each in fit, pickle.loads(pickle.dumps(fit)):
        assert each.to_pandas().is_identified.tolist() == [True] + [False] * 19
    marked = [line.split()[0] for line in str(fit).splitlines() if "not identified" in line]
    assert "absorbed" in marked and "x" not in marked
    B.assign(y=y).to_csv("t.csv", index=False)
    header, first, second, *_ = cli("lstsq", "t.csv", "--y", "y", "--constraints", "nullspace")[1].splitlines()
    assert [line.split(",")[-1].lower() for line in (header, first, second)] == ["is_identified", "true", "false"]


def test_a_fit_of_full_rank_has_no_marks():
    B, y = panel()
    for options in {}, {"constraints": np.eye(8)[3]}:
        fit = dmincos.lstsq(B.drop(columns="absorbed").iloc[:, :8], y, **options)
        assert fit.is_identified.all() and "identified" not in str(fit) and "is_identified" not in fit.to_pandas()
