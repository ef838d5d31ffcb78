"""`NAME_self_test`, the names in the header, and `NAME_values.h`."""

import hashlib
import re
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest

from hptq_tvm import api, reference
from hptq_tvm.backend.memory import plan
from hptq_tvm.cli import main
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, integer
from tests.backend.graphs import (
    SANITIZED,
    STRICT,
    c_target,
    llvm_target,
    mobile_network,
    random_network,
    streaming_network,
    tiny_network,
)
from tests.package.test_c_api import shell, written
from tests.targets import test_activations

pytestmark = pytest.mark.needs("cc")

VERDICT = """NET_DEFINE_ARENA(arena);
    memset(arena, 0xA5, sizeof arena);
    printf("%d", net_self_test(arena));"""


def printed(built, statements, *flags, stdin=b""):
    headers = "".join(f"#include <{name}.h>\n" for name in ("stdio", "string", "net_values"))
    folder, code = built.path.parent, "libnet.a" if built.target.llvm else "net.c"
    (folder / "app.c").write_text(f"{headers}int main(void) {{ {statements} return 0; }}\n")
    sources = ("app.c", built.path / code, "-I", built.path)
    shell("cc", *STRICT, *flags, *sources, "-o", "app", cwd=folder)
    return shell(folder / "app", stdin=stdin)


def edit(built, pattern, replacement):
    source = built.path / "net.c"
    text, count = re.subn(pattern, replacement, source.read_text(), count=1)
    assert count
    source.write_text(text)


@pytest.mark.parametrize("target", [c_target, llvm_target])
@pytest.mark.parametrize("graph", [mobile_network, streaming_network, test_activations.layers])
def test_a_sound_build_passes(graph, target, tmp_path):
    assert printed(written(tmp_path, graph(), target(), "net"), VERDICT, *SANITIZED) == b"0"


def test_one_changed_bit_in_any_constant_is_found(tmp_path):
    built = written(tmp_path, mobile_network(8), c_target(), "net")
    source = (built.path / "net.c").read_text()
    names = re.findall(r"static const \w+ (\w+)\[\]", source)
    assert len(names) > 10
    for name in names[::4]:
        edit(built, rf"({name}\[\] = {{\s+)(-?\d+)", lambda x: f"{x[1]}{int(x[2]) ^ 1}")
        assert printed(built, VERDICT) == b"1"
        (built.path / "net.c").write_text(source)


@pytest.mark.parametrize(
    ("graph", "pattern", "replacement"),
    [
        (mobile_network, r"(\n +)(layer1_wide\()", r"\1if (0) \2"),
        (streaming_network, r"(\n +)(memcpy\(hptq_at\(state)", r"\1if (0) \2"),
    ],
)
def test_code_that_leaves_out_a_step_is_found(graph, pattern, replacement, tmp_path):
    built = written(tmp_path, graph(), c_target(), "net")
    edit(built, pattern, replacement)
    assert printed(built, VERDICT) == b"2"


@pytest.mark.parametrize("kernels", [(), ("scalar-14",)])
@pytest.mark.parametrize("seed", range(6))
def test_it_passes_however_the_layers_overwrite_each_other(seed, kernels, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_PRICE_OF_TIME", 0)
    built = written(tmp_path, random_network(seed), c_target("-O0", kernels=kernels), "net")
    assert printed(built, VERDICT) == b"0"


@pytest.mark.needs("nm")
@pytest.mark.parametrize("target", [c_target, llvm_target])
def test_the_linker_drops_it_if_it_is_unused(target, tmp_path):
    built = written(tmp_path, tiny_network(), target(), "net")
    printed(built, "NET_DEFINE_ARENA(a); net_run(a);", "-ffunction-sections", "-Wl,--gc-sections")
    linked = shell("nm", tmp_path / "app").decode()
    assert "net_run" in linked
    assert not re.search("self_test|hptq_crc|hptq_noise", linked)


def test_the_header_and_the_source_name_the_version_the_model_and_the_target(tmp_path):
    built = written(tmp_path, tiny_network(), c_target(name='my "board" é??/'), "net")
    digest = hashlib.sha256((built.path / "net.ir").read_bytes()).hexdigest()
    macros = printed(built, 'printf(NET_HPTQ_VERSION " " NET_MODEL_HASH " " NET_TARGET);')
    assert macros.decode() == f'{version("hptq-tvm")} {digest} my "board" é??/'
    for file in ("net.h", "net.c"):
        opening = (built.path / file).read_text()[:300]
        assert all(text in opening for text in (digest, version("hptq-tvm"), '"board"'))


def test_the_conversions_of_floats_equal_those_of_the_reference(tmp_path):
    graph = tiny_network()
    scale, offset = np.array([0.5, 0.03], np.float32), np.array([-1.0, 3.0], np.float32)
    port = replace(graph.inputs[0], scale=scale, offset=offset)
    result = replace(graph.outputs[0], scale=np.float32([2, 3, 0.1]), offset=np.float32([0, 1, -7]))
    built = written(tmp_path, replace(graph, inputs=(port,), outputs=(result,)), c_target(), "net")
    # Halves of either sign, values past both ends, and others.
    steps = np.r_[np.arange(-6, 6) + 0.5, -1e9, 1e9, 127.4, -128.6, np.linspace(-99.9, 90, 16)]
    values = (steps.reshape(port.shape) * graph["x"].grid.step * scale + offset).astype(np.float32)
    statements = """NET_DEFINE_ARENA(arena);
        static float x[NET_INPUT0_COUNT], y[NET_OUTPUT0_COUNT];
        if (!fread(x, sizeof x, 1, stdin)) return 1;
        net_input0_from_float(arena, x);
        fwrite(net_input0(arena), NET_INPUT0_BYTES, 1, stdout);
        net_run(arena);
        net_output0_to_float(arena, y);
        fwrite(y, sizeof y, 1, stdout);"""
    codes = reference.quantize_inputs(built.graph, {"x": values})["x"]
    (expected,) = reference.run(built.graph, {"x": values}).values()
    got = printed(built, statements, "-ffp-contract=off", stdin=values.tobytes())
    assert got == codes.tobytes() + expected.tobytes()


def classifier():
    b = Builder()
    return integer(b.graph(b.conv(b.input(1, 1, 4), 3)))


def test_the_package_holds_the_names_of_the_classes(tmp_path, capsys):
    names = ["café", 'a "b" \\ ??/', "100%"]
    (tmp_path / "names.txt").write_text("\n".join(names), "utf-8")
    built = api.compile(
        classifier(), target="c", name="net", classes=tmp_path / "names.txt", output=tmp_path / "p"
    )
    statements = 'for (int i = -1; i <= NET_CLASSES; ++i) printf("%s|", net_class_name(i));'
    assert printed(built, statements).decode().split("|") == ["", *names, "", ""]
    assert main(["run", str(built.path), "--fill-mode", "ones", "--print-top", "3"]) == 0
    top = capsys.readouterr().out
    assert all(f"{name} (" in top for name in names)


def test_a_list_of_classes_of_the_wrong_length_is_refused(tmp_path):
    with pytest.raises(HptqError, match="names 2 classes, and the model has 3"):
        api.compile(classifier(), target="c", classes=["a", "b"], output=tmp_path / "p")
    assert not (tmp_path / "p").exists()
