"""What reaches the disk, a pipe or another library."""

import json
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import seeds

import jredkf as jk
from jredkf._files.atomic import check_destination, replacing
from jredkf._files.models.read import widened
from jredkf._files.results import check_table, write_table

MODEL = jk.StateSpace([[0.9, 0.2], [-0.1, 0.7]], None, [1, 0.5])
DATES = np.array(["2024-03-31T00:30", "2024-03-31T01:30"], "M8[ns]")
COLUMNS = {"x0": np.array([1 / 3, -2e-300]), "x0_std": np.array([np.inf, 0.5])}
BLOCKS = [(np.array([[x]]), np.array([[std**2]])) for x, std in zip(*COLUMNS.values(), strict=True)]


@pytest.mark.parametrize("convert", [jk.to_control, jk.to_scipy])
def test_a_model_without_inputs_outputs_or_states_keeps_its_sizes(convert):
    for n, m, p in np.ndindex(3, 3, 3):
        parts = np.eye(n) / 2, np.full((n, m), 2.0), np.full((p, n), 3.0), np.full((p, m), 4.0)
        back = jk.from_system(convert(jk.StateSpace(*parts, dt=0.5)))
        assert back.dt == 0.5
        for name, part in zip("ABCD", parts, strict=True):
            assert_array_equal(getattr(back, name), part, strict=True)


def test_python_control_can_run_a_model_without_inputs():
    system = jk.to_control(MODEL)
    assert system.ninputs == 0
    assert_allclose(control.initial_response(system, [0, 1], [1, 1]).y[0], [1.5, 1.4])


@pytest.mark.parametrize(
    "system", [control.ss(0.5, 1, 1, 0, True), scipy.signal.dlti(0.5, 1, 1, 0)]
)
def test_a_discrete_system_cannot_be_called_continuous(system):
    with pytest.raises(ValueError, match="is discrete"):
        jk.from_system(system, dt=0)
    assert jk.from_system(system, dt=2).dt == 2


def test_extras_come_back_from_every_format(tmp_path):
    extras = {
        "bound": [1.5, np.inf, -np.inf, np.nan],
        "file": 'Ünï "text"',
        "names": pd.Index(["a", "longer"]),
        "run": {"gain": scipy.sparse.eye(2), "log": {"y": np.ma.masked_equal([1, 9], 9)}},
        "start": np.datetime64("2024-03-31T00:30"),
    }
    for suffix in ("json", "npz", "mat"):
        jk.export_model(tmp_path / f"m.{suffix}", MODEL, **extras)
        assert_array_equal(jk.load_model(tmp_path / f"m.{suffix}").A, MODEL.A)
    npz = dict(np.load(tmp_path / "m.npz", allow_pickle=False))
    for found in (
        json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail),
        scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True),
        npz | {"run": {"gain": npz["run.gain"], "log": {"y": npz["run.log.y"]}}},
    ):
        assert_array_equal(np.array(found["bound"], float), extras["bound"])
        assert found["file"] == extras["file"] and list(found["names"]) == ["a", "longer"]
        assert str(found["start"]) == "2024-03-31T00:30"
        assert_array_equal(found["run"]["gain"], np.eye(2))
        assert_array_equal(np.array(found["run"]["log"]["y"], float), [1, np.nan])


@pytest.mark.parametrize(
    "suffix, extras, message",
    [
        ("npz", {"x": print}, "x cannot be stored"),
        ("npz", {"x": {"y": [[1], [1, 2]]}}, "x.y cannot be stored"),
        ("npz", {"x": {"y": 1}, "x.y": 2}, "both be stored as x.y"),
        ("mat", {"x": [1, "one"]}, "x cannot be stored"),
        ("mat", {"_x": 1}, "MATLAB cannot read the name '_x'"),
        ("json", {"x": {1: 2}}, "keys of x must be text"),
        ("json", {"x": 1j}, "x is complex"),
        ("json", {"jredkf_format": 2}, "cannot be named"),
    ],
)
def test_an_extra_that_cannot_be_kept_is_refused_and_harms_nothing(
    tmp_path, suffix, extras, message
):
    (path := tmp_path / f"m.{suffix}").write_text("yesterday")
    with pytest.raises(ValueError, match=message):
        jk.export_model(path, MODEL, **extras)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["yesterday"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("umask", [0o022, 0o077, 0o002])
@pytest.mark.parametrize("own", [None, 0o600, 0o664])
def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(tmp_path, umask, own):
    path, before = tmp_path / "out", os.umask(umask)
    expected = own or 0o666 & ~umask
    try:
        if own:
            path.touch()
            path.chmod(own)
        with replacing(path) as file:
            assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~expected
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == expected


@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd"])
def test_an_open_descriptor_is_appended_to(tmp_path, folder):
    if not Path(folder).exists():
        pytest.skip(f"no {folder}")
    (path := tmp_path / "all").write_bytes(b"before")
    with path.open("ab") as file:
        (link := tmp_path / "link.mat").symlink_to(f"{folder}/{file.fileno()}")
        check_destination(link)
        jk.export_model(link, MODEL)
    assert path.read_bytes().startswith(b"before")
    (tmp_path / "rest.mat").write_bytes(path.read_bytes()[6:])
    assert_array_equal(jk.load_model(tmp_path / "rest.mat").A, MODEL.A)
    with path.open("rb") as file, pytest.raises(ValueError, match="not open for writing"):
        check_destination(Path(folder, str(file.fileno())))


@pytest.mark.parametrize("name, separator", [("a.csv", ","), ("a", ","), ("a.TSV", "\t")])
def test_text_tables_keep_every_digit(tmp_path, name, separator):
    write_table(tmp_path / name, DATES, ["x0"], BLOCKS)
    found = np.loadtxt(tmp_path / name, delimiter=separator, skiprows=1, usecols=(1, 2))
    assert_array_equal(found.T, list(COLUMNS.values()))


def test_a_workbook_is_a_workbook(tmp_path):
    write_table(tmp_path / "a.xlsx", DATES, ["x0"], BLOCKS, np.timedelta64(-210, "m"))
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values) == [
        ("time (UTC-03:30)", "x0", "x0_std"),
        (DATES[0].astype("M8[s]").item(), 1 / 3, "inf"),
        (DATES[1].astype("M8[s]").item(), -2e-300, 0.5),
    ]
    with pytest.raises(ValueError, match="a sheet holds 1,048,576 rows"):
        check_table(tmp_path / "a.xlsx", 1_048_576, 2)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize("late", [0, 250])
def test_times_in_utc_read_back_as_such(tmp_path, name, late):
    time = DATES + np.timedelta64(late, "us")
    write_table(tmp_path / name, time, ["x0"], [(np.ones((2, 1)),) * 2], np.timedelta64(0, "m"))
    log = jk.read_log(tmp_path / name)
    assert_array_equal(log.time, time)
    assert log.utc_offset == np.timedelta64(0, "m")


@pytest.mark.parametrize("stamp", ["02:30:00+02:00", "02:30:00+02", "00:30Z", "00:30:00 UTC"])
def test_a_stamps_offset_counts_in_a_join(tmp_path, stamp):
    paths = [tmp_path / name for name in ("stamped", "headed", "silent")]
    paths[0].write_text(f"time,a\n2024-03-31 {stamp},1\n")
    paths[1].write_text("time GMT+01:00,b\n2024-03-31 01:30,2\n")
    paths[2].write_text("time,c\n2024-03-31 00:30,3\n")
    assert jk.read_log(paths[2]).utc_offset is None
    for other, notice in [(1, "different time zones"), (2, r"taken to be in UTC\+00:00")]:
        with pytest.warns(UserWarning, match=notice):
            log = jk.read_log([paths[0], paths[other]])
        assert_array_equal(log.time, DATES[:1])


@given(seeds, st.integers(1, 3))
def test_singular_noise_in_single_precision_survives_widening(seed, rank):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, rank)) * 10 ** rng.uniform(-4, 4, (6, 1))
    joint = (root @ root.T).astype(np.float32)
    fields = {"Q": joint[:4, :4], "R": joint[4:, 4:], "S": joint[:4, 4:], "P0": joint[:4, :4]}
    model = jk.StateSpace(np.eye(4), None, np.eye(2, 4), **widened(fields))
    deviations = np.sqrt(np.diag(joint))
    found = np.block([[model.Q, model.S], [model.S.T, model.R]])
    assert_allclose((found - joint) / np.outer(deviations, deviations), 0, atol=1e-6)


def test_widening_does_not_mend_a_wrong_covariance():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        MODEL.replace(**widened({"Q": np.float32([[1, 1.001], [1.001, 1]])}))


def test_a_large_json_model_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    path = tmp_path / "m.json"
    path.write_text(json.dumps({"A": np.eye(3).tolist(), "C": [1, 0, 0], "dt": 1}, indent=1))
    monkeypatch.setenv("JREDKF_MAX_STATES", "3")
    assert jk.load_model(path).n_states == 3
    monkeypatch.setenv("JREDKF_MAX_STATES", "2")
    path.write_text(path.read_text() + "what no parser would pass")
    with pytest.raises(ValueError, match="3 states.*JREDKF_MAX_STATES"):
        jk.load_model(path)


WRITER = """
import os, resource, signal, sys, warnings
from pathlib import Path
import numpy as np
from jredkf._files.results import write_table

def blocks():
    yield np.random.default_rng(0).random((2, int(rows), 1))
    if fault.startswith("SIG"):
        os.kill(os.getpid(), getattr(signal, fault))
    yield np.ones((2, 1, 1))

name, rows, fault = sys.argv[1:]
if fault.isdecimal():
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(fault), int(fault)))
else:  # under nohup, this process starts with SIGHUP ignored
    signal.signal(getattr(signal, fault), signal.SIG_DFL)
try:
    write_table(Path(name), np.arange(int(rows) + 1.0), ["x"], blocks())
except OSError as error:
    sys.exit(f"{error.filename}: {error.strerror}")
"""


def failed_write(folder, name, rows, fault, **variables):
    """The status and the lines of a process that was to replace a file, and must leave it alone."""
    (folder / name).write_text("old")
    done = subprocess.run(
        [sys.executable, "-B", "-c", WRITER, name, str(rows), str(fault)],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)} | variables,
        capture_output=True,
        text=True,
    )
    assert {path.name: path.read_text() for path in folder.iterdir()} == {name: "old"}
    return done.returncode, done.stderr.splitlines()


@pytest.mark.parametrize(
    "name, rows, lxml, place",
    [
        ("out.csv", 3000, True, "out.csv"),
        ("out.xlsx", 3000, True, "The workbook's draft in"),
        ("out.xlsx", 3000, False, "The workbook's draft in"),
        ("out.xlsx", 2, True, "out.xlsx"),  # the sheet fits, and the archive does not
    ],
)
def test_a_full_disk_is_one_error_that_names_the_place(tmp_path, name, rows, lxml, place):
    pytest.importorskip("resource", reason="only Unix limits a file's size")
    status, (line,) = failed_write(tmp_path, name, rows, 2000, OPENPYXL_LXML=str(lxml))
    assert status == 1 and line.startswith(place) and line.endswith("File too large")


@pytest.mark.skipif(os.name != "posix", reason="only Unix lets a process catch these signals")
@pytest.mark.parametrize(
    "name, fault, status", [("out.xlsx", "SIGTERM", 143), ("out.csv", "SIGHUP", 129)]
)
def test_a_signal_during_a_write_leaves_no_draft(tmp_path, name, fault, status):
    assert failed_write(tmp_path, name, 100, fault) == (status, [])


def test_a_write_leaves_the_handlers_of_signals_as_they_were(tmp_path):
    for own in (signal.SIG_IGN, signal.SIG_DFL):
        before = signal.signal(signal.SIGTERM, own)
        with replacing(tmp_path / "out.csv"):
            assert (signal.getsignal(signal.SIGTERM) == own) == (own == signal.SIG_IGN)
        assert signal.signal(signal.SIGTERM, before) == own
    with ThreadPoolExecutor() as pool:
        pool.submit(write_table, tmp_path / "out.csv", DATES, ["x0"], BLOCKS).result()
    assert (tmp_path / "out.csv").read_text().startswith("time,x0,x0_std")
