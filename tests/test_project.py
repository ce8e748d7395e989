"""The layers, the public names, and the code in the docs."""

import ast
import re
from pathlib import Path

import pytest

import jredkf as jk

ROOT = Path(__file__).resolve().parents[1]
LAYERS = {
    "_linalg": 0,
    "_model": 1,
    "_filtering": 2,
    "_control": 2,
    "_reduction": 2,
    "_reduced": 3,
    "_tuning": 4,
    "_ensembles": 4,
    "_files": 5,
    "_plots": 5,
    "_cli": 6,
}
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(page.read_text("utf-8"))
]


def test_imports_run_one_way():
    for path in ROOT.glob("jredkf/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert LAYERS[node.module.split(".")[0]] < LAYERS[path.parent.name], path


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text("utf-8")
    for name in jk.__all__:
        assert getattr(jk, name).__doc__ and f"`{name}" in manual, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_in_the_docs_runs_and_prints_what_it_says(page, capsys):
    code = "\n".join(SNIPPET.findall(page.read_text("utf-8")))
    exec(compile(code, str(page), "exec"), {})
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised
