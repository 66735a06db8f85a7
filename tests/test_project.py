"""The manual's snippets run, its links lead somewhere, and imports run one way."""

import ast
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = "guide.md", "devices.md"
# From the bottom up. The folders of one layer may not import each other.
LAYERS = [
    ("_backend",),
    ("_tracing",),
    ("prox",),
    ("_cones",),
    ("_problem",),
    ("_linalg",),
    ("_core",),
    ("_reformulate",),
    ("_aspal", "_interior"),
    ("_working_set", "_small_qp"),
    ("_plan",),
    ("_run",),
    ("_derivatives",),
]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW_PAGES else ())
        for page in PAGES
        if snippets(page)
    ],
)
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


def layer(folder):
    """Front ends are above every listed layer."""
    return next((k for k, folders in enumerate(LAYERS) if folder in folders), len(LAYERS))


def imports():
    """Each pair of a top-level folder or module of the package and another that it imports."""
    for path in (ROOT / "jaspal").rglob("*.py"):
        importer = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    package, *rest = f"{prefix}{alias.name}".split(".")
                    if package == "jaspal" and rest[:1] != [importer]:
                        yield importer, rest[0] if rest else "__init__"


def test_imports_run_one_way():
    assert {(a, b) for a, b in imports() if layer(b) > layer(a)} == set()


def test_the_two_methods_never_import_each_other():
    pairs = set(imports())
    assert {("_aspal", "_core"), ("_interior", "_core")} <= pairs
    assert {(a, b) for a, b in pairs if layer(a) == layer(b) < len(LAYERS)} == set()
