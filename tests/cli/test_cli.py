import csv
import json
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import zarr
from distributed import Client, Security
from oracles import dense, residual

import dmincos
from dmincos import gallery
from dmincos.cli.clusters import local_cluster

GRID = "gallery:poisson2d:12"
A = gallery.poisson2d(12)


@pytest.mark.parametrize(
    "flags", [[], ["--workers", 2], ["--method", "random", "--eta", 0.3], ["--symmetric", "--progress"]]
)
@pytest.mark.parametrize(("name", "load"), [("x.npy", np.load), ("x.zarr", lambda name: zarr.open(name)[:])])
def test_invert(cli, flags, name, load):
    code, out, _ = cli("invert", GRID, "-o", name, "--json", "--chunks", 50, *flags)
    report = json.loads(out)
    assert code == 0 and report["converged"] and {"status", "iterations", "merit"} <= report.keys()
    assert report["residual"] == pytest.approx(residual(A, load(name)))
    assert cli("invert", GRID, "-o", name)[0] == 2
    code, out, _ = cli("invert", GRID, "--x0", name, "-o", name, "--overwrite")
    assert code == 0 and "after 0 steps" in out and "error bound" in out and residual(A, load(name)) <= 1e-6


def test_not_converged(cli):
    code, out, err = cli("invert", GRID, "--no-factor", "--maxiter", 2, "--json", "-o", "x.npy", "--plot", "p.svg")
    assert code == 3 and json.loads(out)["status"] == "maxiter" and "Raise maxiter" in err
    assert [path.name for path in Path().iterdir()] == ["p.svg"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("invert missing.mtx", "No such file"),
        ("invert .", "not a Zarr store"),
        ("invert gallery:hilbert:3", "must be one of poisson2d"),
        ("invert gallery:poisson2d", "gallery:poisson2d:30"),
        ("invert gallery:poisson3d:100000", "more than this machine's memory"),
        ("invert gallery:poisson2d:0", "at least 1"),
        ("invert gallery:normal:9x4", "--gram"),
        ("invert gallery:poisson2d:1000", "-o FILE.zarr"),
        ("invert half.mtx", "only its lower triangle"),
        (f"invert {GRID} --rtol -1", "rtol"),
        (f"invert {GRID} --rtol abc", "rtol"),
        (f"invert {GRID} --mcol 4", "does not apply"),
        (f"invert {GRID} -o x.txt", ".zarr or .npy"),
        (f"invert {GRID} -o no/x.npy", "does not exist"),
        (f"invert {GRID} --plot x.bmp", ".png"),
        (f"invert {GRID} --dry-run", "--cluster"),
        (f"invert {GRID} --cluster half.mtx", "half.mtx"),
        (f"invert {GRID} --scheduler-file none.json --timeout 0.2", "no scheduler wrote"),
        (f"invert {GRID} --scheduler half.mtx", "cannot read"),
        (f"invert {GRID} --scheduler nonsense://127.0.0.1", "cannot reach"),
        ("invert half.mtx --max-bytes huge", "such as 4GB"),
        ("lstsq gallery:normal:9x4", "no right-hand side"),
        ("lstsq gallery:normal:9x4 half.mtx", "one row for each"),
        ("lstsq gallery:normal:2x1 y.csv", "one number or two columns"),
        (f"compare {GRID} --methods mincos,newton", "must be one of"),
        (f"precondition {GRID} --max-fill -1", "max_fill"),
        (f"diagonal {GRID} -o d.xlsx", ".csv or .npy"),
        ("info missing", "No such file"),
    ],
)
def test_mistakes_get_a_message(cli, arguments, message):
    Path("half.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 2\n2 1 1\n2 2 2\n")
    Path("y.csv").write_text("1,5\n2,5\n")
    code, out, err = cli(*arguments.split())
    assert (code, out) == (2, "") and message in err


def test_lstsq_writes_names_as_text(cli):
    B, y = gallery.normal(20, 3), np.arange(20.0)
    np.savetxt("B.csv", B, delimiter=",", header='=cmd(),"height, m",-x', comments="")
    np.savetxt("y.txt", y)
    assert cli("lstsq", "B.csv", "y.txt", "-o", "fit.csv")[0] == 0
    header, *rows = csv.reader(Path("fit.csv").read_text().splitlines())
    x, squares = np.linalg.lstsq(B, y)[:2]
    assert header == ["name", "estimate", "stderr"] and [row[0] for row in rows] == ["'=cmd()", "height, m", "'-x"]
    errors = np.sqrt(squares / 17 * np.linalg.inv(B.T @ B).diagonal())
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), np.column_stack([x, errors]), rtol=1e-6)
    assert cli("lstsq", "B.csv", "y.txt")[1] == Path("fit.csv").read_text()
    np.save("two.npy", np.column_stack([y, 2 * y]))
    assert cli("lstsq", "B.csv", "two.npy", "--no-stderr")[1].startswith("name,estimate_1,estimate_2\n")
    scipy.io.savemat("p.mat", {"Problem": {"A": B, "b": y[:, None]}})
    np.testing.assert_allclose(json.loads(cli("lstsq", "p.mat", "--json")[1])["x"], x)


def test_diagonal_and_precondition(cli):
    exact = np.linalg.inv(dense(A)).diagonal()
    for name in ("d.csv", "d.npy"):
        assert cli("diagonal", GRID, "-o", name)[0] == 0
    np.testing.assert_allclose(np.loadtxt("d.csv", delimiter=",", skiprows=1)[:, 1], exact, rtol=1e-6)
    np.testing.assert_array_equal(np.load("d.npy"), json.loads(cli("diagonal", GRID, "--json")[1])["diagonal"])
    for name in ("m.mtx", "m.npz"):
        assert cli("precondition", GRID, "-o", name, "--max-fill", 10)[0] == 0
        np.testing.assert_array_equal(dense(dmincos.read_matrix(name)), dense(dmincos.sparse_inverse(A, max_fill=10).X))


def test_compare(cli):
    code, out, _ = cli(
        "compare",
        "gallery:poisson2d:10",
        "--methods",
        "mincos,conjugate",
        "--merit-tol",
        1e-10,
        "--json",
        "--plot",
        "c.png",
    )
    assert code == 0 and {row["method"]: row["iterations"] for row in json.loads(out)} == {
        "mincos": 188,
        "conjugate": 25,
    }
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_info(cli):
    estimate = json.loads(cli("info", GRID, "--json")[1])
    cli("invert", GRID, "-o", "x.zarr")
    certificate = json.loads(cli("info", "x.zarr", "--json")[1])
    assert certificate["state"] == "finished" and certificate["iterations"] == estimate["steps"]
    assert (
        estimate["disk_bytes"] == sum(f.stat().st_size for f in Path("x.zarr").glob("c/*/*"))
        and estimate["seconds"] > 0
    )
    assert "memory with out" in cli("info", "gallery:normal:30x20")[1]


def test_help_imports_nothing_heavy():
    script = "import sys; from dmincos.cli import run; run(['invert', '--help']); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


def test_an_unreachable_scheduler(cli):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        code, _, err = cli("invert", GRID, "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}", "--timeout", 1)
    assert code == 2 and "Check that it is running" in err


@pytest.mark.slow
def test_a_scheduler_by_file_and_with_tls():
    key = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -days 1"
    try:
        subprocess.run(key.split(), check=True, capture_output=True)
    except FileNotFoundError:
        pytest.skip("openssl is needed to make a certificate")
    cert, key = str(Path("cert.pem").resolve()), str(Path("key.pem").resolve())
    files = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", cert), ("key", key))
    }
    security = Security(tls_ca_file=cert, require_encryption=True, **files)
    prefix = "DASK_DISTRIBUTED__COMM__TLS__"
    settings = {prefix + "CA_FILE": cert, prefix + "CLIENT__CERT": cert, prefix + "CLIENT__KEY": key}
    with local_cluster(1, security=security, protocol="tls://") as cluster, Client(cluster) as client:
        client.write_scheduler_file("scheduler.json")
        command = [
            sys.executable,
            "-m",
            "dmincos",
            "invert",
            GRID,
            "--scheduler-file",
            "scheduler.json",
            "-o",
            "x.zarr",
        ]
        refused = subprocess.run([*command, "--timeout", "2"], capture_output=True, text=True)
        subprocess.run(command, env=os.environ | settings, check=True)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0
    assert refused.returncode == 2 and "distributed.comm.tls" in refused.stderr
    assert residual(A, zarr.open("x.zarr")[:]) <= 1e-6


def write_config(system="slurm", **more):
    settings = {
        "system": system,
        "jobs": 1,
        "cores": 1,
        "memory": "1GB",
        "walltime": "00:10:00",
        "interface": "lo",
    } | more
    Path("jobs.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items()))


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_job_scripts_keep_awkward_text_as_text(cli, system):
    awkward = """it's a "dir" $(touch run) `touch run`; x"""
    python = Path(awkward).resolve()
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o755)
    write_config(system, python=str(python), local_directory=awkward, log_directory="log " + awkward, name=awkward)
    code, script, _ = cli("invert", GRID, "--cluster", "jobs.toml", "--dry-run")
    arguments = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
    assert code == 0 and awkward in arguments and not Path("run").exists()
    assert int(arguments[arguments.index("--lifetime") + 1][:-1]) < 600
    directives = [shlex.split(line[1:])[1:] for line in script.splitlines() if line.startswith(("#SBATCH", "#PBS"))]
    assert ["-J" if system == "slurm" else "-N", awkward] in directives


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "a\nb"}, "one line"),
        ({"walltime": "soon"}, "HH:MM:SS"),
        ({"nodes": 2}, "not a setting"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_bad_cluster_files(cli, settings, message):
    write_config(**settings)
    code, _, err = cli("invert", GRID, "--cluster", "jobs.toml", "--dry-run")
    assert code == 2 and message in err


@pytest.mark.parametrize(
    ("sbatch", "code", "message"),
    [
        ("echo 'sbatch: error: invalid partition' >&2; exit 1", 2, "invalid partition"),
        ("echo 'Submitted batch job 7'", 2, "ended before its worker joined"),
        ('cp "$1" job.sh; bash job.sh >/dev/null 2>&1 & echo "Submitted batch job $!"', 0, ""),
    ],
    ids=["refused", "died", "runs"],
)
@pytest.mark.slow
def test_submission_to_a_mock_slurm(sbatch, code, message):
    Path("bin").mkdir()
    for name, body in {"sbatch": sbatch, "scancel": "", "squeue": "test -e job.sh && echo running; true"}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    write_config()
    environment = os.environ | {"PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}"}
    command = [sys.executable, "-m", "dmincos", "invert", GRID, "--cluster", "jobs.toml"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert done.returncode == code and message in done.stderr and "Traceback" not in done.stderr
