"""The reference: every name in `gpytorch_sts.__all__`, on the page of the layer that defines it."""

import inspect
from collections import defaultdict
from typing import Any

import gpytorch_sts as sts

_TITLES = {"kernels": "Kernels", "likelihoods": "Likelihoods", "models": "Models", "forecasting": "Forecasting"}
_OTHER = "Data and settings"


def public_objects() -> dict[str, Any]:
    """Each public class and function by its name. A public module stands for the names that it exports."""
    objects = {}
    for name in sts.__all__:
        value = getattr(sts, name)
        if inspect.ismodule(value):
            objects.update({f"{name}.{member}": getattr(value, member) for member in value.__all__})
        else:
            objects[name] = value
    return objects


def public_members(value: Any) -> dict[str, Any]:
    """The methods and properties that a class documents, with those that it inherits from internal classes."""
    if not inspect.isclass(value):
        return {}
    members: dict[str, Any] = {}
    for owner in value.__mro__:
        if owner is not value and (owner.__name__ in sts.__all__ or not owner.__module__.startswith("gpytorch_sts.")):
            break
        for name, member in vars(owner).items():
            if not name.startswith("_") and _is_method_or_property(member) and member.__doc__:
                members.setdefault(name, member)
    return members


def _is_method_or_property(member: Any) -> bool:
    return inspect.isfunction(member) or isinstance(member, property) or hasattr(member, "func")


def pages() -> dict[str, str]:
    """The Markdown of each page, by its title."""
    entries = defaultdict(list)
    for name, value in public_objects().items():
        entries[_title_of(name, value)].append(_entry(name, value))
    titles = [title for title in (*_TITLES.values(), _OTHER) if title in entries]
    return {title: "\n".join([f"# {title}\n", *entries[title]]) for title in titles}


def _title_of(name: str, value: Any) -> str:
    if "." in name:
        return _OTHER
    layer = value.__module__.split(".")[1]
    return _TITLES.get(layer, _TITLES["kernels"])  # what lower layers export serves to write a kernel


def _entry(name: str, value: Any) -> str:
    """The directive that has mkdocstrings write out one name."""
    members = ", ".join(public_members(value))
    return f"::: gpytorch_sts.{name}\n    options:\n      heading: {name}\n      members: [{members}]\n"
