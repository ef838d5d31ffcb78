"""public_surface.txt lists what released programs may rely on. Add lines to it; remove none."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

from hptq_tvm import hookspecs, plugins
from hptq_tvm.cli.program import build_parser
from hptq_tvm.pipeline import options_of
from hptq_tvm.target import target_names
from scripts.reference_pages import public_modules

ROOT = Path(__file__).parent.parent


def entries(name, value):
    """A name with its parameters. The number of a positional one is part of the promise."""
    parameters = []
    if inspect.isfunction(value) or (inspect.isclass(value) and inspect.isfunction(value.__init__)):
        for number, p in enumerate(inspect.signature(value).parameters.values()):
            if not p.name.startswith("_"):
                parameters.append(p.name if p.kind == p.KEYWORD_ONLY else f"{number}:{p.name}")
    yield name, parameters
    if inspect.isclass(value):
        for member, attribute in vars(value).items():
            callable_member = inspect.isroutine(attribute) or isinstance(attribute, property)
            if callable_member and not member.startswith("_"):
                yield from entries(f"{name}.{member}", attribute)


def surface():
    found = {}
    for module, names in public_modules().items():
        for name in names:
            found.update(entries(f"{module}.{name}", getattr(import_module(module), name)))
    for command, parser in build_parser()[1].items():
        found[f"hptq-{command}"] = list(parser._option_string_actions)
    for name, offer in plugins.offers("hptq_passes").items():
        found[f"pass-{name}"] = list(options_of(offer.value))
    hooks = [name for name in vars(hookspecs) if name.startswith("hptq_")]
    return {**found, "hooks": hooks, "targets": target_names()}


def test_all_that_was_released_is_still_there():
    now = surface()
    for line in (ROOT / "tests/public_surface.txt").read_text().splitlines():
        name, *parts = line.split()
        assert name in now and set(parts) <= set(now[name]), line


def test_plugins_and_examples_import_only_public_names():
    public, private = public_modules(), []
    for folder in ("plugins", "targets", "examples"):
        for file in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("hptq_"):
                    private += [
                        f"{file.name}: {node.module}.{alias.name}"
                        for alias in node.names
                        if alias.name not in public.get(node.module, ())
                        and f"{node.module}.{alias.name}" not in public
                    ]
    assert private == []
