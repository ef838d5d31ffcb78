"""Finds plugins, and gathers what their hooks give."""

import importlib
import importlib.util
import sys
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import pluggy

from . import hookspecs
from .errors import HptqError, suggestion, warn

__all__ = ["find", "using"]

_BLOCK = "no:"


@dataclass(frozen=True)
class Offer:
    """One thing that a plugin gives."""

    name: str
    value: Any
    plugin: str


class _Plugins:
    def __init__(self, requests: Iterable[str]) -> None:
        self.manager = pluggy.PluginManager("hptq")
        self.manager.add_hookspecs(hookspecs)
        self.status: dict[str, str] = {}
        self.offers: dict[str, dict[str, Offer]] = {}
        self.requests = requests = list(dict.fromkeys(requests))
        blocked = [r.removeprefix(_BLOCK) for r in requests if r.startswith(_BLOCK)]
        points = sorted(entry_points(group="hptq"), key=lambda point: point.name)
        loaders = {point.name: point.load for point in points}
        named = [r for r in requests if not r.startswith(_BLOCK)]
        loaders |= {r: partial(_import, r) for r in named if r not in loaders}
        for name in blocked:
            if name not in loaders:
                raise HptqError(f"No plugin {name!r} to turn off. {suggestion(name, loaders)}")
        for name, load in loaders.items():
            self.status[name] = "off" if name in blocked else "on"
            if name not in blocked:
                with self.isolating(name):
                    self.register(name, load())

    def register(self, name: str, module: object) -> None:
        if not self.manager.is_registered(module):
            self.manager.register(module, name)
            self.manager.check_pending()

    @contextmanager
    def isolating(self, plugin: str) -> Iterator[None]:
        """Turn a plugin that fails off, and say so, so that the others go on."""
        try:
            yield
        except _NotFound:
            raise
        except (Exception, SystemExit) as error:
            self.status[plugin] = f"broken: {type(error).__name__}: {error}"
            self.manager.set_blocked(plugin)
            message = f"Plugin {plugin!r} is {self.status[plugin]}. Going on without it."
            warn(message)

    def gather(self, hook: str) -> dict[str, Offer]:
        results, claims = self._call(hook)
        gathered: dict[str, Offer] = {}
        impls = getattr(self.manager.hook, hook).get_hookimpls()
        yielding = {impl.plugin_name for impl in impls if impl.trylast}
        for name, value in (item for result in results for item in _named(result)):
            plugin = next(claim.plugin for claim in claims[name] if claim.value is value)
            if name in gathered and plugin in yielding and gathered[name].plugin not in yielding:
                continue
            if name in gathered:
                first = gathered[name].plugin
                plugin = next((c.plugin for c in claims[name] if c.plugin != first), plugin)
                raise HptqError(
                    f"Plugins {first!r} and {plugin!r} both claim the name"
                    f" {name!r} in {hook}. Turn one off, as with `-p no:{plugin}`."
                )
            gathered[name] = Offer(name, value, plugin)
        return gathered

    def _call(self, hook: str) -> tuple[list[Any], dict[str, list[Offer]]]:
        """The hook's results, and for each name who gave it, the earliest first.

        pluggy neither tells whose result is whose nor goes on after a failure. So a manager of
        this call's own runs stand-ins, which do both.
        """
        claims: dict[str, list[Offer]] = defaultdict(list)

        def claimed(plugin: str, result: Any) -> Any:
            result = dict(result) if isinstance(result, Mapping) else list(result or ())
            for name, value in _named(result):
                claims[name].append(Offer(name, value, plugin))
            return result

        def plain(impl: pluggy.HookImpl) -> Any:
            with self.isolating(impl.plugin_name):
                result = impl.function()
                return None if result is None else claimed(impl.plugin_name, result)
            return None

        def guard(plugin: str) -> Generator[None, Any, list[Any]]:
            with self.isolating(plugin):
                results = yield
                if not isinstance(results, list | tuple):
                    raise TypeError(f"its wrapper of {hook} must return a list of results")
                return [claimed(plugin, result) for result in results]
            return []

        manager = pluggy.PluginManager("hptq")

        def add(function: Callable[[], Any], **kind: Any) -> None:
            stand_in = ModuleType(f"stand_in_{len(manager.get_plugins())}")
            vars(stand_in)["call"] = hookspecs.hookimpl(lambda: function(), **kind)
            manager.register(stand_in)

        impls = getattr(self.manager.hook, hook).get_hookimpls()
        wrappers = [impl for impl in impls if impl.wrapper or impl.hookwrapper]
        in_order = sorted(impls, key=lambda impl: impl.trylast - impl.tryfirst)
        for impl in reversed(in_order):  # pluggy calls first what was registered last.
            if impl not in wrappers:
                add(partial(plain, impl))
        for impl in wrappers:
            add(impl.function, wrapper=impl.wrapper, hookwrapper=impl.hookwrapper)
            add(partial(guard, impl.plugin_name), wrapper=True)
        results = manager.hook.call() if impls else []
        if any(self.manager.is_blocked(impl.plugin_name) for impl in wrappers):
            return self._call(hook)  # The broken wrapper took the others' results with it.
        return results, claims


class _NotFound(HptqError):
    """The user named a plugin that does not exist: a mistake, not a broken plugin."""


def _import(request: str) -> object:
    """Import a module by name, from the current folder too, or by the path of its file."""
    is_file = request.endswith(".py")
    path = Path(request if is_file else f"{request}.py")
    if path.is_file():
        spec = importlib.util.spec_from_file_location(f"hptq_plugin_{path.stem}", path)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module
    top = request.partition(".")[0]
    if is_file or not top or importlib.util.find_spec(top) is None:
        raise _NotFound(f"No plugin {request!r}. Give an importable module, or a .py file's path.")
    return importlib.import_module(request)


def _named(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return list(given.items())
    return [
        (item.stem if isinstance(item, Path) else getattr(item, "full_name", "") or item.name, item)
        for item in given or ()
    ]


_stack: list[_Plugins] = []


def _current() -> _Plugins:
    if not _stack:
        _stack.append(_Plugins(()))
    return _stack[-1]


@contextmanager
def using(*requests: str) -> Iterator[None]:
    """Inside, add each `"module"` to the installed plugins, and take each `"no:name"` away."""
    _stack.append(_Plugins(requests))
    try:
        yield
    finally:
        _stack.pop()


def offers(hook: str) -> dict[str, Offer]:
    """All that the plugins give through a hook, such as `"hptq_passes"`, by name."""
    plugins = _current()
    if hook not in plugins.offers:
        plugins.offers[hook] = plugins.gather(hook)
    return plugins.offers[hook]


def find(hook: str, name: str, what: str) -> Any:
    """The value that a hook gives under `name`. `what` is the noun for the error message."""
    known = offers(hook)
    if name not in known:
        raise HptqError(f"Unknown {what} {name!r}. {suggestion(name, known)}")
    return known[name].value


def status() -> dict[str, str]:
    """For each plugin: `on`, `off`, or `broken:` and the reason."""
    return dict(_current().status)


def requests() -> list[str]:
    """What `using` was given, with files by their full paths."""
    files = {r: Path(r if r.endswith(".py") else f"{r}.py") for r in _current().requests}
    return [str(file.resolve()) if file.is_file() else r for r, file in files.items()]
