"""A package as a firmware project uses it."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hptq_tvm import backend, package, reference
from hptq_tvm.target import Sections
from hptq_tvm.testing import Builder, assert_equals_reference, hard_samples, integer
from tests.backend.graphs import (
    SANITIZED,
    STRICT,
    c_target,
    llvm_target,
    mobile_network,
    tiny_network,
)

pytestmark = pytest.mark.needs("cc")


def shell(*command, cwd=None, stdin=b""):
    done = subprocess.run(command, cwd=cwd, input=stdin, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def written(folder, graph, target, name):
    return package.write(backend.build(graph, target, name), folder / f"the {name} package")


@pytest.fixture(scope="module")
def source_package(tmp_path_factory):
    return written(tmp_path_factory.mktemp("c"), mobile_network(), c_target(), "net")


@pytest.fixture(scope="module")
def library_package(tmp_path_factory):
    return written(tmp_path_factory.mktemp("llvm"), mobile_network(), llvm_target(), "fast")


def filter_program(name):
    """Reads an input's codes, and writes the output's, with an arena of just the stated size."""
    upper = name.upper()
    return f"""
        static void with_{name}(void) {{
          void *arena = 0;
          if (posix_memalign(&arena, 64, {upper}_ARENA_BYTES)) abort();
          if (!fread({name}_input0(arena), {upper}_INPUT0_BYTES, 1, stdin)) abort();
          {name}_run(arena);
          fwrite({name}_output0(arena), sizeof({name}_output0_t), {upper}_OUTPUT0_COUNT, stdout);
          free(arena);
        }}"""


def check_program(folder, packages, compiler, *flags, suffix=".c"):
    names = [built.manifest["name"] for built in packages]
    lines = ["#define _POSIX_C_SOURCE 200809L", "#include <stdio.h>", "#include <stdlib.h>"]
    lines += [f'#include "{name}.h"\n{filter_program(name)}' for name in names]
    lines += ["int main(void) {", *(f"with_{name}();" for name in names), "return 0; }\n"]
    (folder / f"app{suffix}").write_text("\n".join(lines))
    arguments, given, expected = [], b"", b""
    for built, name in zip(packages, names, strict=True):
        code = f"lib{name}.a" if built.target.llvm else f"{name}.c"
        arguments += ["-I", built.path, built.path / code]
        codes = reference.quantize_inputs(built.graph, hard_samples(built.graph)[1])
        given += codes["x"].tobytes()
        expected += reference.trace(built.graph, codes)[built.graph.outputs[0].tensor].tobytes()
    shell(compiler, *flags, f"app{suffix}", *arguments, "-o", "app", cwd=folder)
    assert shell(folder / "app", stdin=given) == expected


@pytest.mark.parametrize("level", ["-O0", "-Os", "-O2"])
@pytest.mark.parametrize(
    "compiler", [pytest.param(cc, marks=pytest.mark.needs(cc)) for cc in ("gcc", "clang")]
)
def test_it_builds_with_no_warning_and_is_exact(source_package, tmp_path, compiler, level):
    assert any(layer["streamed"] for layer in source_package.manifest["layers"])
    check_program(tmp_path, [source_package], compiler, level, *STRICT)


def test_it_touches_nothing_outside_its_arena_and_constants(source_package, tmp_path):
    check_program(tmp_path, [source_package], "cc", *SANITIZED)


def test_models_link_into_one_program(source_package, library_package, tmp_path):
    twins = [
        written(tmp_path, tiny_network(channels=3), c_target(), "one"),
        written(tmp_path, tiny_network(channels=5), llvm_target(), "two"),
    ]
    check_program(tmp_path, [source_package, library_package, *twins], "cc", *STRICT)


@pytest.mark.needs("c++")
def test_the_header_works_from_cpp(library_package, tmp_path):
    check_program(tmp_path, [library_package], "c++", *STRICT[1:], suffix=".cpp")


@pytest.mark.needs("cmake", "make")
@pytest.mark.parametrize("which", ["source_package", "library_package"])
def test_cmake_builds_the_example(which, request, tmp_path):
    built = request.getfixturevalue(which)
    shell("cmake", "-S", built.path, "-B", tmp_path, f"-DCMAKE_C_FLAGS={' '.join(STRICT)}")
    shell("cmake", "--build", tmp_path)
    zeros = {"x": np.zeros(built.graph["x"].shape, built.graph["x"].grid.dtype)}
    codes = reference.trace(built.graph, zeros)[built.graph.outputs[0].tensor].ravel()
    printed = shell(tmp_path / f"{built.manifest['name']}_main").decode()
    assert printed == f"greatest output: number {codes.argmax()}, code {codes.max()}\n"


@pytest.mark.needs("nm")
def test_it_needs_only_memcpy_and_memset_and_has_no_state(
    source_package, library_package, tmp_path
):
    shell("cc", "-O2", "-fno-stack-protector", "-c", source_package.path / "net.c", cwd=tmp_path)
    for name, path in (("net", tmp_path / "net.o"), ("fast", library_package.path / "libfast.a")):
        symbols = re.findall(r" (\w) (\S+)$", shell("nm", path).decode(), re.MULTILINE)
        foreign = {s for kind, s in symbols if kind.isupper() and not s.startswith(f"{name}_")}
        assert foreign <= {"memcpy", "memset", "_GLOBAL_OFFSET_TABLE_"}
        assert not {kind for kind, _ in symbols} & set("bBdD")


def test_threads_give_the_same_results_in_any_order(library_package, tmp_path):
    graph = library_package.graph
    assert "hptq_share(&job" in (library_package.path / "fast.c").read_text()
    samples = hard_samples(graph)
    expected = library_package.run(samples, reference=True).outputs
    for threads in (2, 5):
        np.testing.assert_equal(library_package.run(samples, threads=threads).outputs, expected)
    assert_equals_reference(graph, c_target(*STRICT, *SANITIZED, threads=True), threads=3)


def test_the_examples_in_the_manual_compute_what_the_reference_does(tmp_path):
    built = written(tmp_path, mobile_network(), c_target(threads=True), "kws")
    manual = (Path(__file__).parents[2] / "docs/c-api.md").read_text()
    main = """#include <stdio.h>
        int main(void) {
          static float features[KWS_INPUT0_COUNT], scores[KWS_OUTPUT0_COUNT];
          if (!fread(features, sizeof features, 1, stdin)) return 1;
          classify(features, scores);
          return !fwrite(scores, sizeof scores, 1, stdout);
        }\n"""
    (tmp_path / "app.c").write_text("".join([*re.findall(r"```c\n(.*?)```", manual, re.S), main]))
    sources = ("app.c", built.path / "kws.c", "-I", built.path)
    shell("cc", *STRICT, "-Wno-unknown-pragmas", *sources, "-o", "app", "-lm", cwd=tmp_path)
    sample = hard_samples(built.graph)[0]
    (expected,) = reference.run(built.graph, sample).values()
    assert shell(tmp_path / "app", stdin=sample["x"].tobytes()) == expected.tobytes()


def test_the_header_states_how_codes_map_to_values(tmp_path):
    graph = tiny_network()
    port = replace(graph.inputs[0], scale=np.array([0.5, 1e-5]), offset=np.array([-1.0, 3.0]))
    built = written(tmp_path, replace(graph, inputs=(port,)), c_target(), "n")
    (tmp_path / "app.c").write_text(
        '#include <stdio.h>\n#include "n.h"\n'
        "const float scales[N_INPUT0_SCALE_COUNT] = N_INPUT0_SCALES, at[] = N_INPUT0_OFFSETS;\n"
        "int main(void) {\n"
        'printf("%d %g %g %d", N_INPUT0_EXPONENT, scales[1], at[0], N_INPUT0_MIN); }'
    )
    shell("cc", *STRICT, "-I", built.path, "app.c", "-o", "app", cwd=tmp_path)
    assert shell(tmp_path / "app") == b"-6 1e-05 -1 -128"


@pytest.mark.needs("readelf")
@pytest.mark.parametrize("target", [c_target, llvm_target])
def test_code_constants_and_arena_go_to_their_sections(target, tmp_path):
    sections = Sections(code=".itcm", constants=".qspi", arena=".dtcm")
    built = written(tmp_path, tiny_network(), target(sections=sections), "m")
    code = built.path / ("libm_model.a" if built.target.llvm else "m_model.c")
    shell("cc", "-r", built.path / "main.c", code, "-o", "all.o", cwd=tmp_path)
    table = shell("readelf", "-SW", tmp_path / "all.o").decode()
    sizes = {
        name: int(size, 16) for name, size in re.findall(r"\] (\S+) +\w+ +\w+ \w+ (\w+)", table)
    }
    assert sizes[".itcm"] > 200
    assert sizes[".qspi"] >= 3 * 9 * 2
    assert sizes[".dtcm"] == built.manifest["sizes"]["arena_bytes"]


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("int", "int"),
        ("main", "main_model"),
        ("String", "String_model"),
        ("3d net-é", "model_3d_net_e"),
        ("../*/", "model"),
        ("layer0", "layer0"),
        ("hptq", "hptq"),
    ],
)
def test_any_names_give_valid_c(given, name, tmp_path):
    b = Builder()
    x = b.input(2, 2, 2, name="*/ ??/\n#error")
    for layer in ("run", "weights", "int", "a/b", "a.b", "/* \\", "??)", "层", "x" * 5000):
        x = b.conv(x, b.shape(x)[2] + 1, name=layer)
    built = written(tmp_path, integer(b.graph(x)), c_target("-O0", *STRICT), given)
    assert built.manifest["name"] == name
    shell("cc", *STRICT, "-I.", "main.c", f"{name}.c", "-o", tmp_path / "app", cwd=built.path)
    samples = hard_samples(built.graph)
    np.testing.assert_equal(built.run(samples).outputs, built.run(samples, reference=True).outputs)


def test_equal_layers_share_one_function():
    b = Builder()
    x = b.input(1, 4, 8)
    for _ in range(3):
        x = b.pool("max", x, size=3)
    program = backend.build(integer(b.graph(x)), c_target(), "m")
    assert {layer.function for layer in program.layers[1:]} == {"shared_pool_portable_1x4x8"}
