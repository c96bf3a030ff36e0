"""The rules between packages that import-linter cannot see. Its own are in pyproject.toml."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import gpytorch
import grimp
import linear_operator
import pytest

import gpytorch_sts

SOURCE = Path(gpytorch_sts.__file__).parent
TREES = {path.relative_to(SOURCE): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}
TORCH_OVERRIDES = {"_apply", "_save_to_state_dict", "_load_from_state_dict"}  # the way that torch has modules extended


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE | TORCH_OVERRIDES


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def used_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)


def private_names_of(*libraries):
    texts = (path.read_text() for library in libraries for path in Path(library.__file__).parent.rglob("*.py"))
    return {name for text in texts for name in re.findall(r"(?:def |class |self\.)(_\w+)", text) if is_private(name)}


DEFINED = defaultdict(set)
for path, tree in TREES.items():
    DEFINED[path.parts[0]] |= set(filter(is_private, defined_in(tree)))
# Migrations exist to read the private attributes that earlier releases saved.
PACKAGES = sorted(set(DEFINED) - {"migrations"})


def foreign_names(package):
    """The private names that a package uses and does not define, each with a file that does so."""
    trees = {path: tree for path, tree in TREES.items() if path.parts[0] == package}
    used = {name: str(path) for path, tree in trees.items() for name in used_in(tree) if is_private(name)}
    return {name: path for name, path in used.items() if name not in DEFINED[package]}


@pytest.mark.parametrize("package", PACKAGES)
def test_no_private_name_crosses_a_package(package):
    of_others = set().union(*(names for other, names in DEFINED.items() if other not in (package, "migrations")))
    if package == "operators":
        of_others -= private_names_of(gpytorch, linear_operator)
    assert {name: path for name, path in foreign_names(package).items() if name in of_others} == {}


def test_only_the_operators_use_private_names_of_gpytorch():
    theirs = private_names_of(gpytorch, linear_operator)
    used = {
        name: path for package in PACKAGES if package != "operators" for name, path in foreign_names(package).items()
    }
    assert {name: path for name, path in used.items() if name in theirs} == {}


def test_no_import_runs_in_a_circle():
    graph = grimp.build_graph("gpytorch_sts", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)
