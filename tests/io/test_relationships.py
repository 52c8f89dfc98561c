"""GCTA's and PLINK's relationship matrices, with their ID files."""

import os
import shutil
import subprocess
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from layouts import BY_NAME, IDS, A, Z, lines, lower_bytes, printed_table, relationships, saved, with_ids
from oracles import dense

import dmincos
from dmincos import InputError, read_matrix
from dmincos.io.layouts import packed


@pytest.mark.parametrize("name", BY_NAME)
def test_one_command_gives_labelled_variances(name, cli):
    code, out, err = cli("diagonal", with_ids(name, BY_NAME[name]))
    assert code == 0 and "relationship" in err and printed_table(out)[1] == IDS
    np.testing.assert_allclose(printed_table(out)[2][:, 0], Z.diagonal(), rtol=1e-12)
    matrix, labels = read_matrix(name, with_labels=True)
    assert (dense(matrix) == A).all() and labels == IDS


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize("ids", [IDS[:-1], [*IDS, "1"]])
def test_another_matrix_s_ids_are_refused_with_the_sizes(name, ids):
    with pytest.raises(InputError, match=f"{len(ids)} IDs"):
        read_matrix(with_ids(name, BY_NAME[name], ids), with_labels=True)


@pytest.mark.parametrize("name", BY_NAME)
def test_a_truncated_file_is_refused(name):
    with pytest.raises(InputError, match="truncated"):
        read_matrix(with_ids(name, BY_NAME[name][:-16]), with_labels=True)


@pytest.mark.parametrize("name", [name for name in BY_NAME if name != "square.rel"])
def test_a_missing_id_file_is_named(name, cli):
    code, _, err = cli("diagonal", saved(name, BY_NAME[name]))
    assert code == 2 and ".id is missing" in err


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("#FID\tIID\n" + lines((("0", each) for each in IDS), "\t"), IDS),
        ("#IID\n" + "\r\n".join(IDS), IDS),
        ("#FID\tIID\tSID\n" + lines((("0", each, "1") for each in IDS), "\t"), IDS),
        (lines((each, "1") for each in IDS), [f"{each}:1" for each in IDS]),
    ],
)
def test_forms_of_the_id_file(content, labels):
    saved("g.grm.id", content)
    assert read_matrix(saved("g.grm.bin", lower_bytes("<f4")), with_labels=True)[1] == labels


def test_the_other_files_of_a_set_point_to_the_matrix(cli):
    for name in with_ids("g.grm.N.bin", lower_bytes("<f4")), "g.grm.id":
        assert "g.grm.bin" in cli("diagonal", name)[2]


def test_what_was_a_table_stays_one(caplog):
    assert read_matrix(with_ids("g.grm.gz", BY_NAME["g.grm.gz"])).shape == (28, 4)
    assert "with_labels=True" in caplog.text


@pytest.mark.parametrize("form", ["lower", "square", "square0"])
def test_a_large_binary_is_read_in_tiles(form, monkeypatch):
    monkeypatch.setattr(packed, "LAZY_ABOVE", 10)
    monkeypatch.setattr(packed, "_TILE", 16)
    G, ids = relationships(50), [f"{k:03}" for k in range(50)]
    content = lower_bytes("<f4", G) if form == "lower" else (G if form == "square" else np.tril(G)).tobytes()
    matrix, labels = pair = read_matrix(with_ids("g.rel.bin", content, ids), with_labels=True)
    assert isinstance(matrix, da.Array) and matrix.numblocks == (4, 4) and labels == ids
    for where in np.s_[:, :], np.s_[3:40:3, ::-1], np.s_[7], np.s_[5, 30], np.s_[[4, 33], 20:], np.s_[9:9]:
        np.testing.assert_array_equal(matrix[where].compute(), G[where])
    np.testing.assert_allclose(dmincos.inverse_diagonal(pair).to_pandas()[ids], np.linalg.inv(G).diagonal())
    os.truncate("g.rel.bin", 100)
    with pytest.raises(InputError, match="has changed"):
        matrix.compute()


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize(
    ("flags", "name"),
    [
        *((f"--make-rel {shape}", "p.rel") for shape in ("triangle", "square", "square0")),
        *((f"--make-rel {a} {b}", "p.rel.bin") for a in ("triangle", "square", "square0") for b in ("bin", "bin4")),
        ("--make-grm-bin", "p.grm.bin"),
        ("--make-grm-bin id-header", "p.grm.bin"),
        ("--make-grm-list", "p.grm"),
    ],
)
def test_what_plink_writes(flags, name, cli):
    rng, ids = np.random.default_rng(0), [f"{k:04}" for k in range(60, 0, -1)]
    counts = rng.binomial(2, rng.uniform(0.3, 0.7, (300, 1)), (300, 60))
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]
    calls = np.array(["0/0", "0/1", "1/1"])[counts]
    rows = ([1, k, f"v{k}", "A", "C", ".", ".", ".", "GT", *row] for k, row in enumerate(calls, 1))
    Path("p.vcf").write_text("##fileformat=VCFv4.2\n" + lines([header, *rows], "\t"))
    subprocess.run(f"plink2 --vcf p.vcf --memory 1000 --out p {flags}".split(), check=True, capture_output=True)
    p = counts.mean(axis=1, keepdims=True) / 2
    standard = (counts - 2 * p) / np.sqrt(2 * p * (1 - p))
    matrix, labels = read_matrix(name, with_labels=True)
    assert labels == ids and abs(matrix - (G := standard.T @ standard / 300)).max() < 1e-5

    code, out, _ = cli("diagonal", name, "--constraints", saved("ones.txt", "1\n" * 60))  # centred, and so singular
    assert code == 0 and printed_table(out)[1] == ids
    np.testing.assert_allclose(printed_table(out)[2][:, 0], np.linalg.pinv(G, 1e-9).diagonal(), rtol=1e-4)
