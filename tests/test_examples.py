"""Every example runs as a script. Other tests check their numbers."""

import runpy
from pathlib import Path

import error_against_order
import pytest

EXAMPLES = sorted(Path(__file__).resolve().parents[1].glob("examples/*.py"))
EXAMPLES.remove(Path(error_against_order.__file__).resolve())  # slow, and run below


@pytest.mark.parametrize(
    "path", [p for p in EXAMPLES if "__main__" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_example_prints_or_draws(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert "nan" not in printed and (printed or list(tmp_path.glob("*.png")))


def test_the_ensembles_lie_on_the_exact_curves(tmp_path):
    misses, figure = error_against_order.main()
    assert misses.shape == (3, 10) and abs(misses).max() < 4
    figure.savefig(tmp_path / "figure.png")
