"""IR as text, which reloads."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm import ir
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, float_outputs, integer
from tests.ir.test_relax import GRAPHS
from tests.ir.test_storage import network, saved

TEXT = """\
// A comment.
hptq.graph version=2 {
  %x: float32<1x1x2> = hptq.input () {shape=[1, 2]}
  %y: float32<1x1x1> = hptq.conv (%x) {weight=float32<1x1x1x2>[2, -1], bias=float32<1>[0.5]}
  hptq.output "y" (%y) {shape=[1, 1]}
}
"""


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_survives_text_to_the_byte(name, tmp_path):
    graph = GRAPHS[name]()
    ir.save(graph, tmp_path / "a.hir")
    assert saved(ir.load(tmp_path / "a.hir"), tmp_path / "b") == saved(graph, tmp_path / "c")


def test_a_layer_is_found_by_one_name_at_every_level(tmp_path):
    b = Builder()
    b.conv(b.input(2, 2, 3), 2)
    ir.save(lowered := integer(b.graph()), tmp_path / "a.hir")
    assert "= hptq.conv.int " in (tmp_path / "a.hir").read_text()
    assert "= hptq.int_conv " in ir.to_text(lowered)


@given(st.text(min_size=1), st.lists(st.floats(width=32, allow_nan=False), min_size=3, max_size=3))
def test_any_name_and_any_float_survive(tmp_path_factory, name, bounds):
    b, path = Builder(), tmp_path_factory.mktemp("names") / "a.hir"
    b.map(b.input(1, 1, 3, name=name), ir.Activation(low=np.float32(bounds)), name=f"{name}:")
    ir.save(replace(b.graph(), name=name), path)
    loaded = ir.load(path)
    assert (loaded.name, loaded.nodes[0].inputs, loaded.nodes[0].output) == (
        name,
        (name,),
        f"{name}:",
    )
    assert loaded.nodes[0].activation.low.tobytes() == np.float32(bounds).tobytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_from_any_editor_computes_what_it_says(encoding, newline, tmp_path):
    (tmp_path / "a.hir").write_text(TEXT, encoding, newline=newline)
    assert float_outputs(ir.load(tmp_path / "a.hir"), {"x": np.array([3, 4])})["y"] == 2.5


MISTAKES = {
    r"line 4: There is no operator 'hptq.con'. Did you mean": ("hptq.conv", "hptq.con"),
    r"line 4: .* no field 'wieght'. Did you mean 'weight'": ("weight", "wieght"),
    r"line 4: groups cannot be 'two'": ("bias=", 'groups="two", bias='),
    r"line 4: bias cannot be 0.5": ("float32<1>[0.5]", "0.5"),
    r"line 4: .* cannot have 3 values": ("[2, -1]", "[2, -1, 0]"),
    r"line 4: .* missing .* 'bias'": (", bias=float32<1>[0.5]", ""),
    r"line 3: 'int8<1x1x2>' is not like": ("float32<1x1x2>", "int8<1x1x2>"),
    r"line 5: the text ends too early": ("}\n}", "}"),
    r"reads 'z' before anything writes it": ("(%x)", "(%z)"),
    r"line 2: saved IR of version 3.*Upgrade": ("version=2", "version=3"),
    r"states no version, so it is a listing": ("version=2", ""),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_with_its_line(words, tmp_path):
    (tmp_path / "a.hir").write_text(TEXT.replace(*MISTAKES[words]))
    with pytest.raises(HptqError, match=f"a.hir.*{words}"):
        ir.load(tmp_path / "a.hir")


def test_missing_or_foreign_arrays_are_never_taken(tmp_path):
    ir.save(network(), tmp_path / "a.hir")
    ir.save(integer(network()), tmp_path / "b.hir")
    (tmp_path / "b.hir.npz").replace(tmp_path / "a.hir.npz")
    with pytest.raises(HptqError, match=r"b\.hir\.npz, is missing"):
        ir.load(tmp_path / "b.hir")
    with pytest.raises(HptqError, match="the file of arrays has no"):
        ir.load(tmp_path / "a.hir")


@given(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from([*'"7-x[]{}<%,=#0', "", "None"]))
def test_garbled_text_gives_a_valid_graph_or_a_clear_error(tmp_path_factory, at, length, junk):
    path = tmp_path_factory.mktemp("garbled") / "a.hir"
    ir.save(integer(network()), path)
    text = path.read_text()
    path.write_text(text[: at % len(text)] + junk + text[at % len(text) + length :])
    try:
        assert len(ir.load(path).nodes) == len(network().nodes)
    except HptqError as error:
        assert str(path) in str(error)


def test_the_command_reads_and_writes_text(tmp_path):
    (tmp_path / "a.hir").write_text(TEXT)
    flags = ["--pass-pipeline", "weight-thresholds", "-o", str(tmp_path / "b.hir")]
    assert main(["opt", str(tmp_path / "a.hir"), *flags]) == 0
    assert "codes=int8<1x1x1x2>[64, -32]" in (tmp_path / "b.hir").read_text()
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.hir", "b.hir"]
