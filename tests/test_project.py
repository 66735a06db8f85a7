"""The manual's snippets run, its links lead somewhere, and imports run one way."""

import ast
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "_base",
    "prox",
    "_problem",
    "_linear",
    "_inner",
    "_method",
    "_verdict",
    "_drivers",
    "_derivatives",
]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run(page):
    code = "\n".join(snippets(page))
    assert "assert " in code
    with jax.enable_x64("jax_enable_x64" in code):  # as a reader would run it
        exec(compile(code, page.name, "exec"), {})
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def layer(module):
    """Front ends are above every listed layer."""
    name = module.removeprefix("jaspal.") + "."
    return next((k for k, part in enumerate(LAYERS) if name.startswith(part + ".")), len(LAYERS))


def test_imports_run_one_way():
    backwards = []
    for path in (ROOT / "jaspal").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaspal"):
                imported = [f"{node.module}.{alias.name}" for alias in node.names]
                backwards += [(module, name) for name in imported if layer(name) > layer(module)]
    assert backwards == []
