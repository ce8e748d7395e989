"""The job, the commands and tuning on sparse models, against their dense equivalents."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import plain_recursion
from test_sparse import dense, line
from test_sparse_files import folder

import jredkf as jk
from jredkf._cli.main import main
from jredkf._files.models import read
from jredkf._job import fields, filters

N, DT, STEPS = 40, 0.01, 150
E, K = (M.toarray() for M in line(N, 2.0))
E[-1] = E[:, -1] = 0  # the heated end follows its input at once
NODES, G = np.eye(N), E @ (np.arange(N)[:, None] // 20 == np.arange(2))
ROD = {"E": E, "A": -K, "B": 2 * NODES[:, -1:], "C": NODES[[8, 30]], "G": G}
ROD |= {"Q": np.diag([1.0, 4]), "R": 1e-3 * np.eye(2)}
COLUMNS = {"outputs": ["a", "b"], "inputs": "u"}


def run(plant, u):
    rng, x, y = np.random.default_rng(0), plant.x0, []
    joint = np.block([[plant.Q, plant.S], [plant.S.T, plant.R]])
    kicks = rng.multivariate_normal(0 * joint[0], joint, len(u), check_valid="ignore")
    for row, kick in zip(u, kicks, strict=True):
        y.append(plant.C @ x + plant.D @ row + kick[len(x) :])
        x = plant.A @ x + plant.B @ row + kick[: len(x)]
    return np.array(y)


@pytest.fixture(scope="module")
def job():
    plant, L, D = dense(ROD, NODES, DT)
    u = 3 + np.sin(np.arange(STEPS) / 9)[:, None]
    plant.x0 = la.solve(np.eye(N - 1) - plant.A, plant.B @ u[0])
    y = run(plant, u)
    y[60:70, 0] = np.nan
    expected = plain_recursion(plant, y, u, L)
    log = pd.DataFrame(np.c_[y, u], pd.Index(DT * np.arange(STEPS), name="time"), ["a", "b", "u"])
    return log, expected.mean + u @ D.T, expected.var**0.5


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr(read, "_LARGE", 10)
    return folder(tmp_path, {name: sp.coo_array(M) for name, M in ROD.items()})


def test_a_folder_to_estimates(job, desk):
    log, mean, std = job
    log.to_csv("log.csv")
    options = "--outputs a,b --inputs u -o out.csv --save-model kept.mat --plot out.png"
    assert main(f"estimate . log.csv {options}".split()) == 0
    found = pd.read_csv("out.csv", index_col="time").to_numpy()
    assert_allclose(found[:, ::2], mean, atol=1e-5)
    assert_allclose(found[:, 1::2], std, rtol=1e-4)
    assert jk.load_model("kept.mat").sampled


@pytest.mark.parametrize("options", [{}, {"smooth": True}], ids=str)
@pytest.mark.slow
def test_a_wide_field_is_written_in_blocks(job, tmp_path, monkeypatch, options):
    model = jk.SparseStateSpace(**ROD)
    whole = jk.estimate_log(model, job[0], **COLUMNS | options).table.to_numpy()
    monkeypatch.setattr(filters, "is_wide", lambda *sizes: True)
    monkeypatch.setattr(fields, "ROOM", 20 * STEPS if options else 70 * 20**2)
    monkeypatch.setattr(fields, "_BLOCK", 7 * N)
    found = jk.estimate_log(model, job[0], **COLUMNS | options)
    assert max(len(block.mean) for block in found._found.values.blocks()) == 7
    found.write(tmp_path / "out.csv"), found.write(tmp_path / "out.npy")
    assert_allclose(pd.read_csv(tmp_path / "out.csv", index_col="time"), whole, rtol=1e-8)
    records = np.load(tmp_path / "out.npy")
    assert_allclose(records["time"], job[0].index)
    assert_allclose([records["mean"], records["std"]], [whole[:, ::2], whole[:, 1::2]], rtol=1e-8)


def test_inspect_and_reduce_take_a_folder(desk, capsys):
    assert main(["inspect", ".", "--plot", "a.png"]) == 0
    printed = capsys.readouterr().out
    slowest = 1 / la.eigh(E, K, eigvals_only=True)[-1]
    assert "40 states" in printed and f"{-slowest:.6g}" in printed
    assert main(["reduce", ".", "--order", "4", "-o", "small.npz", "--plot", "b.png"]) == 0
    small = dict(np.load("small.npz"))
    gain = small["D"] - small["C"] @ la.solve(small["A"], small["B"])
    miss = la.norm(gain - ROD["C"] @ la.solve(K, ROD["B"]))
    assert miss <= small["error_bound"] * (1 + 1e-6) < 0.01


@pytest.mark.parametrize("kind, guess", [("scale", 1e-6), ("diag", 10)])
@pytest.mark.slow
def test_tuning_finds_the_dense_models_maximum(kind, guess):
    """One sensor feels the noise at once, so Q also moves the sampled model's R and S."""
    rod = ROD | {"C": NODES[[8, -1]], "G": G + NODES[:, -1:] * [0, 0.1]}
    u = np.sin(np.arange(400) / 9)[:, None]
    y = run(dense(rod, NODES[:1], DT)[0], u)
    model = jk.SparseStateSpace(**rod | {"Q": guess * rod["Q"], "R": 1})
    found = jk.tune(jk.discretize(model, DT), y, u, Q=kind, R="scale", order=32)

    def likelihood(Q, R):
        return plain_recursion(dense(rod | {"Q": Q, "R": R}, NODES[:1], DT)[0], y, u).log_likelihood

    Q, R = found.model.Q.toarray(), found.model.R
    assert found.converged and found.model.sampled
    assert (abs(Q - rod["Q"]) <= 3 * sp.csr_array(found.stderr["Q"]).toarray()).all()
    assert_allclose(found.log_likelihood, best := likelihood(Q, R), atol=1e-3)
    for step in (0.97, 1.03):
        assert max(likelihood(step * Q, R), likelihood(Q, step * R)) < best


def test_noise_on_every_node_is_not_tuned_node_by_node():
    model = jk.SparseStateSpace(-K, None, NODES[:1], Q=1, R=1, dt=1)
    with pytest.raises(ValueError, match="has 40; the most is 16"):
        jk.tune(model, np.ones(9), Q="diag")
