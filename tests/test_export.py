"""The exported C and FMU, compiled and run, against `estimate`."""

import ctypes
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose, assert_array_equal
from plants import folded, random_plant, rod

import jredkf as jk
from jredkf._cli.main import main

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore:This filter was designed without"),
]
FLAGS = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wshadow",
    "-Wdouble-promotion",
    "-Wvla",
    "-Werror",
    "-O2",
]
FORMATS, RNG = Path(__file__).with_name("formats"), np.random.default_rng(0)
Y, U = RNG.normal(size=(400, 3)), 3 + np.sin(np.arange(400)[:, None] / 20 + [0, 1])
GAPPY = np.where((RNG.random(Y.shape) < 0.2) | (np.c_[:400] // 20 == 15), np.nan, Y)
EVIL = ["*/ #error", "a\\\n/*??/", '<b & "c">']


@pytest.fixture(scope="module")
def filters():
    heat = jk.StateSpace(**rod(40), P0=4, sensor_names=EVIL)
    plain = jk.StateSpace(**folded(random_plant(0)) | {"B": None, "D": None, "S": None})
    return {
        "rod": jk.reduced_filter(heat, 6, targets=[5, 30], u=U[:, :1]),
        "format 1": jk.load(FORMATS / "filter-1.npz"),
        "correlated": jk.load(FORMATS / "filter-2.npz"),
        "calibrated": jk.calibrate(plain, 9 * Y, targets=[0, 3]),
    }


def inputs(filt):
    return U[:, : jk.steady_filter(filt).n_inputs - 3]


def build(folder, *files, flags=("-shared", "-fPIC")):
    done = subprocess.run(
        ["cc", *FLAGS, *flags, *files, "-o", "built", "-lm"],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return str(folder / "built")


class Compiled:
    def __init__(self, folder, filt, **options):
        self.cost = jk.export_filter(folder / "probe.c", filt, **options)
        self.code, self.q = ctypes.CDLL(build(folder, "probe.c")), len(filt.targets)
        self.real = np.float32 if options.get("float32") else float
        self.state = ctypes.create_string_buffer(self.cost.state_bytes + 32)  # and two counters
        self.code.probe_init(self.state)

    def run(self, y, u):
        mean, var = np.zeros((2, len(y), self.q), self.real)
        rows = zip(
            np.array(y, self.real), np.array(u, self.real, order="C"), mean, var, strict=True
        )
        statuses = {
            self.code.probe_step(self.state, *(ctypes.c_void_p(a.ctypes.data) for a in row))
            for row in rows
        }
        assert not any(self.state.raw[-8:])
        return mean, var, statuses


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("kind", ["rod", "format 1", "correlated", "calibrated"])
def test_c_gives_what_estimate_does_from_the_first_step(filters, tmp_path, kind, single):
    filt, u = filters[kind], inputs(filters[kind])
    mean, var, statuses = Compiled(tmp_path, filt, float32=single).run(GAPPY, u)
    expected = jk.estimate(filt, GAPPY, u)
    assert statuses == {0}
    assert_allclose(mean, expected.mean, atol=2e-4 if single else 1e-10)
    assert_allclose(var, expected.var, rtol=1e-4 if single else 1e-9)


def test_bad_input_changes_nothing_and_the_lean_forms_are_the_small_and_the_settled_filter(
    filters, tmp_path
):
    filt, u = filters["rod"], U[:, :1]
    for name in ("lean", "fixed"):
        (tmp_path / name).mkdir()
    lean, fixed = (
        Compiled(tmp_path / "lean", filt, exact_start=False),
        Compiled(tmp_path / "fixed", filt, fixed_gain=True),
    )
    for code in (lean, fixed):
        before = code.state.raw
        assert (
            code.run([[0, np.inf, 0], [0, 0, 0]], [[0], [np.nan]])[2] == {1}
            and code.state.raw == before
        )
    expected = jk.estimate(filt, Y, u, exact_start=False)
    assert_allclose(lean.run(Y, u)[:2], [expected.mean, expected.var], rtol=1e-8, atol=1e-10)
    mean, var, _ = fixed.run(Y, u)
    assert_allclose([mean[-1], var[-1]], [expected.mean[-1], expected.var[-1]], rtol=1e-6)
    assert fixed.run([[0, np.nan, 0]], [[0]])[2] == {3}
    assert fixed.cost.multiplications == (6 + 2) * (6 + 3 + 1) and lean.cost.state_bytes == 8 * (
        6 + 21 + 1
    )


@pytest.mark.parametrize("options", [{}, {"float32": True}, {"fixed_gain": True}])
def test_the_self_test_passes_and_notices_a_wrong_number(filters, tmp_path, options):
    jk.export_filter(tmp_path / "my-probe.c", filters["rod"], self_test=True, **options)
    files, source = ("my-probe.c", "my-probe_test.c"), tmp_path / "my-probe.c"
    assert subprocess.run(build(tmp_path, *files, flags=())).returncode == 0
    source.write_text(source.read_text().replace("sum += a[i]", "sum -= a[i]"))
    assert subprocess.run(build(tmp_path, *files, flags=())).returncode == 1


def test_single_precision_stays_with_double_for_ten_million_steps_in_one_cpp_program(
    filters, tmp_path
):
    if not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    for name in ("narrow", "wide"):
        jk.export_filter(tmp_path / f"{name}.c", filters["correlated"], float32=name == "narrow")
    (tmp_path / "main.cpp").write_text("""
        #include <algorithm>
        #include <cmath>
        #include <cstdio>
        #include <random>
        #include "narrow.h"
        #include "wide.h"
        int main() {
            narrow_state a; wide_state b; narrow_init(&a); wide_init(&b);
            std::minstd_rand random; double worst = 0;
            for (long step = 0; step < 10000000; step++) {
                float x[5], m[5], v[5]; double X[5], M[5], V[5];
                for (int j = 0; j < 5; j++)
                    X[j] = x[j] = j < 3 && random() % 10 == 0 ? NAN : random() % 999 / 99.f;
                if (narrow_step(&a, x, x + 3, m, v) || wide_step(&b, X, X + 3, M, V)) return 1;
                for (int i = 0; i < 5; i++)
                    worst = std::max({worst, std::abs(m[i] - M[i]) / std::sqrt(V[i]),
                                      std::abs(v[i] / V[i] - 1)});
            }
            std::printf("%g", worst);
        }""")
    subprocess.run(["cc", *FLAGS, "-c", "narrow.c", "wide.c"], cwd=tmp_path, check=True)
    subprocess.run(["c++", "-O2", "main.cpp", "narrow.o", "wide.o"], cwd=tmp_path, check=True)
    assert float(subprocess.run(tmp_path / "a.out", capture_output=True, check=True).stdout) < 1e-3


@pytest.mark.parametrize("level", [1e2, 1e6])
def test_single_precision_is_called_too_little_only_when_it_is(tmp_path, level, recwarn):
    model, y = jk.StateSpace(1, None, 1, Q=1e-4, R=1e-2, x0=level, P0=1), level + 0.1 * Y[:, :1]
    with pytest.warns(UserWarning, match="one sensor"):
        filt = jk.calibrate(model, y)
    mean, var, _ = Compiled(tmp_path, filt, float32=True).run(y, y[:, :0])
    error = np.max(abs(mean - np.asarray(jk.estimate(filt, y).mean)) / np.sqrt(var))
    assert (
        (error > 0.1) == (level > 1e3) == any("not enough" in str(note.message) for note in recwarn)
    )


def started(path, name):
    about = fmpy.read_model_description(path)
    unit = fmpy.fmi2.FMU2Slave(
        guid=about.guid,
        unzipDirectory=fmpy.extract(path, path.parent / name),
        modelIdentifier="probe",
    )
    unit.instantiate()
    return unit


def stepped(unit, lengths, rows, start=5.0):
    unit.setupExperiment(startTime=start)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    for time, length, row in zip(start + np.cumsum(lengths) - lengths, lengths, rows, strict=True):
        unit.setReal(range(4), row)
        unit.doStep(time, length)
        yield unit.getReal(range(4, 8))


def test_the_fmu_is_valid_and_samples_at_its_own_rate_in_every_instance(filters, tmp_path):
    filt, rows, path = filters["rod"], np.c_[GAPPY, U[:, :1]][:60], tmp_path / "probe.fmu"
    jk.export_filter(path, filt)
    assert validate_fmu(str(path)) == []
    assert [v.name for v in fmpy.read_model_description(path).modelVariables][2:5] == [
        EVIL[2],
        "u0",
        "x5",
    ]

    def expected(rows):
        found = jk.estimate(filt, rows[:, :3], rows[:, 3:])
        return np.c_[found.mean, np.sqrt(found.var)]

    first, second = started(path, "first"), started(path, "second")
    assert_allclose(first.getReal(range(4, 8)), [0, 0, 2, 2], atol=1e-5)  # the prior
    both = zip(
        stepped(first, np.ones(60), rows), stepped(second, np.full(60, 0.1), rows), strict=True
    )
    whole, tenths = map(np.array, zip(*both, strict=True))
    assert_allclose(whole, expected(rows), atol=1e-9)
    assert_allclose(tenths, expected(rows[::10]).repeat(10, axis=0), atol=1e-9)

    first.reset()
    assert_allclose(
        list(stepped(first, np.full(60, 2.0), rows)),
        expected(rows.repeat(2, axis=0))[1::2],
        atol=1e-9,
    )
    kept, before = first.getFMUstate(), first.getReal(range(8))
    first.doStep(125, 1)
    first.setFMUstate(kept)
    assert_array_equal(first.getReal(range(8)), before)
    first.setReal([3], [np.nan])
    with pytest.raises(Exception, match="fmi2DoStep failed"):
        first.doStep(125, 1)
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    build(tmp_path / "sources", "probe.c", "probe_fmi.c")


def test_a_failure_names_its_cause_and_keeps_the_old_output(filters, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setenv("CC", "no-such-compiler")
    jk.save("filter.npz", filters["correlated"])
    with np.load("filter.npz") as stored:
        shared = (
            "kind",
            "method",
            "unstable",
            "knows_input",
            "jredkf_format",
            "model.dt",
            "exact.dt",
        )
        np.savez(
            "sweep.npz", **{k: v if k in shared else np.stack([v, v]) for k, v in stored.items()}
        )
    for name in ("probe.c", "probe.h", "probe.fmu"):
        Path(name).write_text("old")
    for source, output, message in [
        ("sweep.npz", "probe.c", "a sweep of filters"),
        (str(FORMATS / "model-1.npz"), "probe.c", "holds a model"),
        ("probe.h", "probe.c", "no stored filter"),
        ("filter.npz", "probe.fmu", "No C compiler.*--source-only"),
        ("filter.npz", 'a".c', "letters, digits"),
    ]:
        assert main(["export", source, "-o", output]) == 1
        assert re.search(message, capsys.readouterr().err)
    assert {path.read_text() for path in tmp_path.glob("probe.*")} == {"old"}
    assert main(["export", "filter.npz", "-o", "probe.fmu", "--source-only"]) == 0
    assert "multiplications" in capsys.readouterr().out and validate_fmu("probe.fmu") == []


def test_the_program_in_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (FORMATS.parents[1] / "docs/export.md").read_text("utf-8"), {}
    exec(re.search("```python(.*?)```", page, re.DOTALL)[1], names)
    Path("main.c").write_text(re.search("```c(.*?)```", page, re.DOTALL)[1])
    subprocess.run(["cc", "main.c", "probe.c", "-lm"], check=True)
    printed = subprocess.check_output("./a.out", text=True).replace("+-", "").split()
    found = jk.estimate(names["filt"], [[0.1, 0.3], [np.nan, 0.2], [0.2, 0.2]])
    assert_allclose(np.array(printed, float), np.c_[found.mean, found.var**0.5].ravel(), atol=5e-4)
