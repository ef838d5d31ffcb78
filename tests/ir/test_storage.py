import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hptq_tvm import ir, reference
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, integer, quantized, random_samples


def network():
    b = Builder()
    x = b.conv(b.input(4, 4, 3, name="in put:0"), 4, 3, activation="swish")
    b.softmax(b.concat(b.resize(b.pool("mean", x, 2, 2), 4, 4), b.map(x, "prelu")))
    return replace(b.graph(), name="größe", notes=("a note",), history=(ir.Step(text="p{z=1}"),))


def saved(graph, path):
    ir.save(graph, path)
    return path.read_bytes()


def rewritten(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("level", [lambda graph: graph, quantized, integer])
def test_a_graph_survives_a_file_and_a_relax_module_to_the_byte(level, tmp_path):
    graph = level(network())
    first = saved(graph, tmp_path / "a")
    assert saved(ir.load(tmp_path / "a"), tmp_path / "b") == first
    assert saved(ir.from_module(ir.to_module(graph)), tmp_path / "c") == first


def test_a_reloaded_graph_computes_the_same_and_keeps_its_statistics(tmp_path):
    graph = integer(network())
    ir.save(graph, tmp_path / "a")
    loaded, (sample,) = ir.load(tmp_path / "a"), random_samples(graph, 1)
    np.testing.assert_equal(reference.run(loaded, sample), reference.run(graph, sample))
    np.testing.assert_array_equal(loaded["conv0"].observed.mean, graph["conv0"].observed.mean)
    assert (loaded.name, loaded.notes) == ("größe", ("a note",))


def test_a_newer_version_is_named(tmp_path):
    ir.save(network(), tmp_path / "a")
    rewritten(
        tmp_path / "a", "graph.json", lambda text: json.dumps({**json.loads(text), "version": 99})
    )
    with pytest.raises(HptqError, match=r"version 99.*Upgrade"):
        ir.load(tmp_path / "a")


def test_a_pickled_array_is_refused_and_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    content = io.BytesIO()
    np.save(content, np.array([Trap()], object))
    ir.save(network(), tmp_path / "a")
    with pytest.raises(HptqError, match="damaged"):
        ir.load(rewritten(tmp_path / "a", "0.npy", lambda _: content.getvalue()))
    assert not (tmp_path / "ran").exists()


def test_a_truncated_file_is_still_known_as_saved_ir(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(saved(network(), path)[:900])
    assert ir.is_saved(path)
    with pytest.raises(HptqError, match="damaged"):
        ir.load(path)


@given(st.integers(0, 10**6), st.sampled_from(['"', "7", "-", "x", "[", ""]))
def test_a_garbled_index_gives_a_valid_graph_or_a_clear_error(tmp_path_factory, position, junk):
    def garble(text):
        at = position % len(text)
        return text[:at] + junk.encode() + text[at + 1 :]

    path = tmp_path_factory.mktemp("garbled") / "a"
    ir.save(network(), path)
    try:
        assert ir.to_text(ir.load(rewritten(path, "graph.json", garble))).count("hptq.") >= 7
    except HptqError as error:
        assert str(path) in str(error)


def test_the_text_form_shows_types_names_and_options():
    text = ir.to_text(integer(network(), {"conv0": "int16"}))
    assert '%"in put:0": int8<4x4x3, step 2^-' in text
    assert "%conv0: int16<4x4x4" in text
    assert 'hptq.int_conv "conv0" (%"in put:0")' in text
    assert "window={size=[3, 3], pads=[1, 1, 1, 1]}" in text
