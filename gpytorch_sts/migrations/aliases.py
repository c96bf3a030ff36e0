"""Names that old pickles import, kept importable from modules that have lost them or are gone."""

import pkgutil
import sys
from collections import defaultdict
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def _add_aliases(module: ModuleType, targets: dict[str, str]) -> None:
    def missing_attribute(name: str) -> Any:
        if name not in targets:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(targets[name])

    vars(module)["__getattr__"] = missing_attribute


class _Loader:
    """Runs a module's own loader, if the module still exists, and then adds the aliases."""

    def __init__(self, own_loader: Any, targets: dict[str, str]) -> None:
        self.own_loader = own_loader
        self.targets = targets

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an ordinary module."""

    def exec_module(self, module: Any) -> None:
        if self.own_loader is not None:
            module.__loader__ = module.__spec__.loader = self.own_loader
            self.own_loader.exec_module(module)
        _add_aliases(module, self.targets)


class _Finder:
    """Answers for the modules that have aliases, and for no others."""

    def __init__(self, modules: dict[str, dict[str, str]]) -> None:
        self.modules = modules

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        spec: Any = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader, self.modules[name])
        return spec


def provide(moved: dict[str, str]) -> None:
    """Make each key of ``moved`` importable as its value. Both are ``"module:name"``."""
    modules: dict[str, dict[str, str]] = defaultdict(dict)
    for old, new in moved.items():
        module_name, name = old.split(":")
        modules[module_name][name] = new
    for module_name in modules.keys() & sys.modules.keys():
        _add_aliases(sys.modules[module_name], modules[module_name])
    sys.meta_path.insert(0, _Finder(modules))
