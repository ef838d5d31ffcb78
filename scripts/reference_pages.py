"""Rewrites the generated parts of the manual from the code: `make docs`.

A part lies between `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import inspect
import pkgutil
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path

import hptq_tvm
from hptq_tvm import hookspecs, plugins
from hptq_tvm.cli.config import KEYS
from hptq_tvm.cli.listings import describe_pass
from hptq_tvm.cli.program import build_parser
from hptq_tvm.driver import whole_preset
from hptq_tvm.target import load_target, target_names

DOCS = Path(__file__).parent.parent / "docs"
_PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def flags() -> str:
    sections = []
    compile_flags: set[tuple[str, ...]] = set()
    for name, parser in build_parser()[1].items():
        rows = []
        for action in parser._actions:
            value = action.metavar or " or ".join(map(str, action.choices or ()))
            row = (
                f"`{' '.join(filter(None, [', '.join(action.option_strings), str(value)]))}`",
                str(action.help),
            )
            shared = name == "opt" and row in compile_flags
            if action.dest not in ("help", "plugin") and not shared:
                rows.append(row)
        if name == "compile":
            compile_flags = set(rows)
        table = _table(["argument", "meaning"], rows) if rows else ""
        sections.append(f"### hptq {name}\n\n{parser.description}\n\n{table}".strip())
    return "\n\n".join(sections)


def config() -> str:
    return ", ".join(f"`{key.replace('_', '-')}`" for key in KEYS) + "."


def operators() -> str:
    kinds = defaultdict(list)
    for kind, offer in plugins.offers("hptq_converters").items():
        kinds[offer.value.summary].append(f"`{kind}`")
    rows = [(", ".join(names), summary) for summary, names in kinds.items()]
    return _table(["operators", "become"], rows)


def tflite() -> str:
    from hptq_tflite import arithmetic, control_flow, layers, moves, recurrent

    kinds = {
        "weights and windows": layers,
        "arithmetic": arithmetic,
        "moves and shapes": moves,
        "recurrent layers": recurrent,
        "subgraphs and variables": control_flow,
    }
    rows = [(kind, ", ".join(f"`{x}`" for x in sorted(own.RULES))) for kind, own in kinds.items()]
    return _table(["kind", "builtin operators"], rows)


def presets() -> str:
    names = plugins.offers("hptq_presets")
    rows = [(f"`{n}`", ", ".join(step.name for step in whole_preset(n))) for n in names]
    return _table(["preset", "runs"], rows)


def passes() -> str:
    offers = plugins.offers("hptq_passes").values()
    return "\n\n".join(
        f"### {o.name}\n\n{describe_pass(o.value)}; plugin `{o.plugin}`" for o in offers
    )


def hooks() -> str:
    specs = [(name, spec) for name, spec in vars(hookspecs).items() if name.startswith("hptq_")]
    return "\n\n".join(
        f"### {name}\n\nReturns `{spec.__annotations__['return']}`.\n\n{inspect.getdoc(spec)}"
        for name, spec in specs
    )


def targets() -> str:
    rows = []
    for target in (target for target in map(load_target, target_names()) if not target.ram):
        here = target.name == "host"  # what it resolves to depends on the CPU
        code = "" if here else "library" if target.llvm else "C99"
        rows.append(
            (
                f"`{target.name}`",
                target.description,
                code,
                "" if here else f"`{target.toolchain.cc}`",
            )
        )
    return _table(["target", "for", "code", "compiler"], rows)


def parts() -> str:
    rows = [
        (f"`{part.name}`", part.description, f"{part.ram >> 10}K", f"{part.flash >> 10}K")
        for part in map(load_target, target_names())
        if part.ram and part.flash
    ]
    return _table(("target", "for", "RAM", "flash"), rows)


def public_modules() -> dict[str, list[str]]:
    """The names in the `__all__` of each top-level package, and of each module of the core."""
    core = [f"hptq_tvm.{module.name}" for module in pkgutil.iter_modules(hptq_tvm.__path__)]
    names = [
        *core,
        "hptq_tvm.backend.tir",
        "hptq_metrics",
        "hptq_refine",
        "hptq_stages",
        "hptq_targets",
    ]
    modules = {name: import_module(name) for name in sorted(names) if "__" not in name}
    return {name: listed for name, m in modules.items() if (listed := getattr(m, "__all__", []))}


def surface() -> str:
    rows = [(f"`{module}`", ", ".join(names)) for module, names in public_modules().items()]
    return _table(["module", "public names"], rows)


_PARTS: dict[str, Callable[[], str]] = {
    part.__name__: part
    for part in (flags, config, operators, tflite, presets, passes, hooks, targets, parts, surface)
}


def regenerated(page: Path) -> str:
    return _PART.sub(lambda m: f"{m[1]}{_PARTS[m[2]]()}\n{m[3]}", page.read_text("utf-8"))


if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        page.write_text(regenerated(page), "utf-8")
