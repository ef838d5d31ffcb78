"""A graph and its generated code as text, for `--dump-code`."""

from .. import backend, ir
from ..errors import HptqError, suggestion
from ..target import Target

DUMP_FORMATS = ("ir", "relax", "tir", "c", "ll", "asm")


def check_dump(form: str, target: Target) -> None:
    if form not in DUMP_FORMATS:
        raise HptqError(f"There is no code format {form!r}. {suggestion(form, DUMP_FORMATS)}")
    if form in ("ll", "asm") and not target.llvm:
        raise HptqError(f"Target {target.name!r} gets C source, and so no {form!r}. Dump 'c'.")


def dump(graph: ir.Graph, form: str, target: Target) -> str:
    check_dump(form, target)
    if form == "ir":
        return ir.to_text(graph)
    if form == "relax":
        return str(ir.to_module(graph).script())
    program = backend.build(graph, target, graph.name)
    return program.source if form == "c" else backend.listing(program, form)
