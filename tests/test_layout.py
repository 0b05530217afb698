"""The order of imports, which is the design."""

import ast
import collections
import graphlib

import pytest
from common import ROOT

import spotinv_jax

# Each line imports only from itself and from those above it.
LAYERS = [
    {"_common", "_moved"},
    {"files"},
    {"plots", "derivatives", "refinement", "sweeps", "calibration", "studies", "fits", "cache"},
    {"decisions"},
    {"cases"},
    {"backtests", "ordering"},
    {"reports"},
    {"cli", "__main__", "__init__"},
]
DOORS = {"extend", "fields", "_core.display", "_core.store"}


def imports(node):
    """Yield the dotted name of all that is imported when the code runs."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from (alias.name for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            yield from (f"{child.module}.{alias.name}" for alias in child.names)
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from imports(child)


def modules(package):
    for path in (ROOT / package).rglob("*.py"):
        part = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        yield path, part, list(imports(ast.parse(path.read_text("utf-8"))))


def test_imports_run_one_way():
    layer, uses = {part: i for i, parts in enumerate(LAYERS) for part in parts}, {}
    for path, part, names in modules("sensitivity"):
        for package, _, rest in (name.partition(".") for name in names):
            if package == "sensitivity":
                used = rest.partition(".")[0] or "__init__"
                assert layer[used] <= layer[part], f"{path} imports {rest}"
                uses.setdefault(part, set()).update({used} - {part})
            elif package == "spotinv_jax" and rest not in ("", "__version__", *spotinv_jax.__all__):
                assert {rest, rest.rpartition(".")[0]} & DOORS, f"{path} imports {rest}"
    graphlib.TopologicalSorter(uses).prepare()  # raises if there is a circle within a line
    for path, _, names in modules("spotinv_jax"):
        packages = {name.partition(".")[0] for name in names if name != "os.environ"}
        if path.name == "compiling.py":  # it reads two of the kernel's counts, and no user's file
            packages.remove("pathlib")
        assert not packages & {"sensitivity", "pandas", "matplotlib", "pathlib", "os"}, path


@pytest.mark.parametrize("package", ["spotinv_jax", "sensitivity"])
def test_no_module_hides_a_public_function(package):
    module = __import__(package)
    functions = {name for name in module.__all__ if callable(getattr(module, name))}
    assert not functions & {part for _, part, _ in modules(package)}


def test_no_module_takes_part_in_a_circle_of_imports():
    uses = {}
    for package in ("spotinv_jax", "sensitivity"):
        for path in (ROOT / package).rglob("*.py"):
            tree = ast.parse(path.read_text("utf-8"))
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            # An import for the type checker counts too. Results name their plots, and those them.
            found = {x.module for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)}
            uses[name] = found - {"sensitivity.plots"}
    graphlib.TopologicalSorter(uses).prepare()


def test_only_the_command_knows_of_arguments():
    for path, part, names in modules("sensitivity"):
        assert part == "cli" or not any(x.startswith(("click", "argparse")) for x in names), path


def test_no_two_classes_share_a_name():
    names = collections.Counter(
        node.name.lstrip("_")
        for package in ("spotinv_jax", "sensitivity")
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
