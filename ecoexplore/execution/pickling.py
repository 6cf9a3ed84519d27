"""Pickle a model for another process, which may not be able to import the user's own code."""

import functools
import sys
import sysconfig
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import cloudpickle

from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, initial_values
from ecoexplore.model.tracing.frozen import FrozenFunction


class ModelPickler:
    """This pickles whatever refers to a model, or to the other `functions`, with the user's code held by value."""

    def __init__(self, model: Model, functions: Sequence[object] = ()) -> None:
        self._modules = _users_modules(model, functions)

    def dumps(self, content: object) -> bytes:
        """Return the pickle, which `pickle.loads` reads."""
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in self._modules if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(content)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules(model: Model, functions: Sequence[object]) -> list[ModuleType]:
    """Return the modules of the model's functions, the other `functions`, and all they refer to, unless installed."""
    source = equations_of(model).source
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    waiting: list[Any] = [source.field, source.period, initial_values(model).rule, *functions]
    waiting += [*source.derived.values(), *source.observables.values(), *source.delays, source.history, source.noise]
    waiting += [function for event in source.events for function in (event.action, event.at, event.when)]
    found: dict[str, ModuleType] = {}
    seen = set()
    while waiting:
        item = waiting.pop()
        item = item.source if isinstance(item, FrozenFunction) else item
        item = item.func if isinstance(item, functools.partial) else item
        name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
        if id(item) in seen or not isinstance(name, str) or name.partition(".")[0] == "ecoexplore":
            continue
        seen.add(id(item))
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        if file.startswith(installed) or "-packages" in file:
            continue
        if file.endswith(".py") and name != "__main__":
            found[name] = sys.modules[name]
        if hasattr(item, "__code__"):
            waiting += item.__globals__.values()
            waiting += [cell.cell_contents for cell in item.__closure__ or ()]
    return list(found.values())
