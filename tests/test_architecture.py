"""Imports go one way."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxpsh"

# Each place may import itself, and those listed for it.
BASE = {"errors", "options", "penalties", "records"}
FITTING = BASE | {"core", "inputs", "engine", "results", "selection"}
ALLOWED = {
    **{name: {"errors"} for name in ("errors", "options", "records", "cache", "datasets")},
    "penalties": set(),
    "core": {"penalties"},
    "inputs": {"errors"},
    "engine": BASE | {"core", "inputs"},
    "selection": BASE | {"core", "engine"},
    "results": BASE | {"core", "inputs", "engine"},
    "fitting": FITTING,
    "tuning": BASE | {"core"},
    **{name: BASE | {"inputs"} for name in ("simulate", "kdgfi")},
    "metrics": FITTING | {"fitting"},
    **{name: FITTING | {"fitting", "metrics"} for name in ("validation", "sklearn")},
}


def imports(path):
    """The dotted names that a file imports when it runs, functions' own imports included."""
    pending = [ast.parse(path.read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending.extend(ast.iter_child_nodes(node))


FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports(path))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def test_each_place_imports_only_those_below_it():
    for module, names in FILES.items():
        place = module.split(".")[1]
        used = {name.split(".")[1] for name in names if name.startswith("jaxpsh.")}
        assert used <= ALLOWED[place] | {place}, module


def test_no_cycle_among_files():
    def needs(names):
        return {other for other in FILES for name in names if f"{name}.".startswith(f"{other}.")}

    graphlib.TopologicalSorter({module: needs(names) for module, names in FILES.items()}).prepare()


def test_core_is_pure_and_inputs_need_no_jax():
    for module, names in FILES.items():
        libraries = {name.split(".")[0] for name in names}
        if module.startswith("jaxpsh.core."):
            assert not libraries & {"pandas", "warnings", "scipy", "tqdm", "matplotlib"}, module
        if module.startswith("jaxpsh.inputs."):
            assert "jax" not in libraries, module
