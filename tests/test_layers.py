"""Imports point down only, and importing fdxr loads nothing heavy."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SOURCES = sorted(path.relative_to(ROOT) for path in (ROOT / "fdxr").rglob("*.py"))

# From the bottom up. A part may import its own layer and those before it.
LAYERS = [
    {"_core", "exceptions"},
    {"_schema", "_blocks", "_messages"},
    {"ragged"},
    {"datasets", "simulate"},
    {"_model"},
    {"moments", "pleass", "pace", "apls", "fcs"},
    {"plot", "sklearn"},
    {"accessors"},
    {"__init__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}

# The only parts that may import each of these packages.
CONFINED = {
    "dask": {"_blocks"},
    "distributed": {"_blocks"},
    "numba": {"_core"},
    "matplotlib": {"plot"},
    "sklearn": {"sklearn"},
}
CORE_PACKAGES = {"fdxr", "numpy", "scipy", "numba", *sys.stdlib_module_names}


def imported_names(path, source):
    """The dotted names that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            module = resolve_name(relative, ".".join(path.parent.parts))
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(path, source):
    part = Path(path.parts[1]).stem
    assert part in HEIGHT, f"Give fdxr/{part} a place in LAYERS."

    def allowed(name):
        package, inner, *_ = [*name.split("."), "__init__"]
        if package == "fdxr":
            return HEIGHT.get(inner, HEIGHT["__init__"]) <= HEIGHT[part]
        if part == "_core":
            return package in CORE_PACKAGES
        return part in CONFINED.get(package, {part})

    return [name for name in imported_names(path, source) if not allowed(name)]


def test_imports_point_down():
    found = {
        str(path): forbidden_imports(path, (ROOT / path).read_text(encoding="utf-8"))
        for path in SOURCES
    }
    assert "fdxr/_blocks.py" in found
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("fdxr/_core/grid.py", "import xarray as xr"),
        ("fdxr/_core/grid.py", "from fdxr._messages import warn"),
        ("fdxr/ragged/_time.py", "def f():\n    from fdxr import moments"),
        ("fdxr/ragged/_time.py", "from ..pleass import fit"),
        ("fdxr/ragged/_time.py", "import fdxr"),
        ("fdxr/moments.py", "import dask.array as da"),
        ("fdxr/pace.py", "from matplotlib import pyplot"),
    ],
)
def test_a_forbidden_import_is_found(path, source):
    assert len(forbidden_imports(Path(path), source)) == 1


def test_importing_fdxr_loads_nothing_heavy():
    code = "import sys, fdxr; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    loaded = set(output.split())
    assert "fdxr.accessors" in loaded
    assert not loaded & {"numba", "scipy", "dask.array", "matplotlib", "sklearn"}
