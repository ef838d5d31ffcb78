import re
from pathlib import Path

from hptq_tvm.frontend import limits
from hptq_tvm.frontend.relax.rules import RULES
from hptq_tvm.operators import hptq_converters

PAGE = Path(__file__).parents[2] / "docs" / "operators.md"


def column(heading, number):
    section = PAGE.read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [line.split("|") for line in section.splitlines() if line.startswith("| ")]
    return [row[number].strip() for row in rows[1:]]


def names(cells):
    return sorted(re.findall(r"`(.+?)`", " ".join(cells)))


def test_the_page_lists_each_onnx_operator_once():
    assert names(column("ONNX operators", 1)) == sorted(hptq_converters())


def test_each_converter_says_what_it_becomes():
    assert [kind for kind, converter in hptq_converters().items() if not converter.summary] == []


def test_the_page_lists_each_relax_operator_once():
    assert names(column("Relax operators", 2)) == sorted(RULES)


def test_the_page_states_the_limits():
    kinds = ("FILE_BYTES", "WEIGHTS", "TENSOR_ELEMENTS", "NODES", "PIECES")
    assert column("What is refused", 2) == [f"{getattr(limits, f'MAX_{n}'):,}" for n in kinds]
