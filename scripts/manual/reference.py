"""The reference: every name in `gpytorch_sts.__all__`, on the page of the layer that defines it."""

import functools
import inspect
import pkgutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import gpytorch_sts as sts

_TITLES = {"kernels": "Kernels", "likelihoods": "Likelihoods", "models": "Models", "forecasting": "Forecasting"}
_FIRST = ("StateSpaceKernel", "StructuralGP", "fit", "forecast", "Forecast")
"""These open their pages. The other names follow as `__all__` has them."""
_RESULTS = "Results"
_OTHER = "Data and settings"
_RESULTS_INTRODUCTION = "Methods return these objects. You do not import or make them yourself.\n"

_INTERNAL_MEMBERS = {
    *("constrained", "for_process", "shaped", "to_raw"),
    *("declared", "keeps_forward", "module_attributes", "operation", "process", "readable_attributes"),
    *("design", "process_within", "lines", "observed_process"),
}
"""These have no underscore because another layer calls them, but they are not for users."""


def public_objects() -> dict[str, Any]:
    """Each public class and function by its name. A public module stands for the names that it exports."""
    objects = {}
    for name in dict.fromkeys([*_FIRST, *sts.__all__]):
        value = getattr(sts, name)
        if inspect.ismodule(value):
            objects.update({f"{name}.{member}": getattr(value, member) for member in value.__all__})
        else:
            objects[name] = value
    return objects


def public_members(value: Any) -> dict[str, Any]:
    """What a class documents, with what it inherits from internal classes, as griffe describes each member."""
    if not inspect.isclass(value):
        return {}
    members = {}
    for name, member in _described(value).all_members.items():
        if name.startswith("_") or name in _INTERNAL_MEMBERS or not member.has_docstring:
            continue
        if not (member.inherited and _is_on_a_public_base(value, name)):
            members[name] = member
    return members


def _is_on_a_public_base(cls: type, member: str) -> bool:
    public = public_objects().values()
    return any(base in public and member in _described(base).all_members for base in cls.__mro__[1:])


@functools.cache
def _package() -> Any:
    return griffe.load("gpytorch_sts", search_paths=[Path(sts.__file__).parents[1]])


def _described(value: Any) -> Any:
    return _package().modules_collection[f"{value.__module__}.{value.__name__}"]


def _result_classes(members: dict[str, Any]) -> Iterator[Any]:
    """The internal classes that these members return, or hold, and so on."""
    for member in members.values():
        path = getattr(member.annotation, "canonical_path", "")
        if path.startswith("gpytorch_sts.") and _package().modules_collection[path].is_class:
            cls = pkgutil.resolve_name(path)
            if cls not in public_objects().values():
                yield cls
                yield from _result_classes(_described(cls).attributes)


def pages() -> dict[str, str]:
    """The Markdown of each page, by its title."""
    entries = defaultdict(list, {_RESULTS: [_RESULTS_INTRODUCTION]})
    results = {}
    for name, value in public_objects().items():
        entries[_title_of(name, value)].append(_entry(f"gpytorch_sts.{name}", name, value))
        results.update({_described(cls).path: cls for cls in _result_classes(public_members(value))})
    entries[_RESULTS] += [_entry(path, cls.__name__, cls) for path, cls in results.items()]
    titles = [title for title in (*_TITLES.values(), _RESULTS, _OTHER) if title in entries]
    return {title: "\n".join([f"# {title}\n", *entries[title]]) for title in titles}


def _title_of(name: str, value: Any) -> str:
    if "." in name:
        return _OTHER
    layer = value.__module__.split(".")[1]
    return _TITLES.get(layer, _TITLES["kernels"])  # what lower layers export serves to write a kernel


def _entry(path: str, heading: str, value: Any) -> str:
    """The directive that has mkdocstrings write out one name."""
    members = ", ".join(public_members(value))
    return f"::: {path}\n    options:\n      heading: {heading}\n      members: [{members}]\n"
