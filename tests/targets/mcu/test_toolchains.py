import re
import subprocess
from functools import cache

import pytest

from hptq_tvm import backend
from hptq_tvm.target import load_target
from hptq_tvm.testing import assert_equals_reference
from tests.targets.mcu import layers
from tests.targets.mcu.cores import EVERY_CORE, core
from tests.targets.mcu.toolchains import clang_for, compiling_with, output_of

STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
ONE_OF_EACH_KIND = [core(name) for name in ("cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc")]
FLOAT_INSTRUCTION = re.compile(r"\s(v\w+(\.\w+)*\.f(16|32|64)|f(add|sub|mul|div|cvt|madd)\.[sd])\b")

network = cache(layers.network)


def write_source(name, folder, graph=None):
    program = backend.build(graph or network(), load_target(name), "model")
    (folder / "model.h").write_text(program.header)
    (folder / "model.c").write_text(program.source)


@pytest.mark.parametrize("level", ["-O0", "-Os", "-O2"])
@pytest.mark.parametrize("family", ["gcc", pytest.param("clang", marks=pytest.mark.needs("clang"))])
@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_any_compiler_and_level_gives_no_warning_and_exact_results(name, family, level, tmp_path):
    target = load_target(name)
    toolchain = target.toolchain
    compiler = [toolchain.cc, *toolchain.flags] if family == "gcc" else clang_for(toolchain)
    assert_equals_reference(
        network(), compiling_with(target, [*compiler, *STRICT, level], tmp_path)
    )


@pytest.mark.needs("clang")
@pytest.mark.parametrize("family", [layers.dense, layers.depthwise, layers.pools_and_elementwise])
@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_layers_of_every_shape_give_clang_no_warning(name, family, tmp_path):
    write_source(name, tmp_path, family("int8"))
    output_of(*clang_for(load_target(name).toolchain), *STRICT, "-c", "model.c", cwd=tmp_path)


@pytest.mark.parametrize("name", EVERY_CORE)
def test_the_object_has_no_floating_point_and_needs_no_heap(name, tmp_path):
    write_source(name, tmp_path)
    toolchain = load_target(name).toolchain
    prefix = toolchain.cc.removesuffix("gcc")
    output_of(toolchain.cc, *toolchain.flags, "-c", "model.c", cwd=tmp_path)
    needed = set(output_of(f"{prefix}nm", "-uj", tmp_path / "model.o").split())
    integer_division = {"__aeabi_idiv", "__aeabi_uidiv"}  # the softmax's, without the instruction
    assert needed <= {"memcpy", "memset", *integer_division}
    listing = output_of(f"{prefix}objdump", "-d", "--no-show-raw-insn", tmp_path / "model.o")
    assert "<model_run>:" in listing
    assert not FLOAT_INSTRUCTION.search(listing)


@pytest.mark.needs("arm-none-eabi-gcc")
def test_the_search_for_floating_point_finds_some(tmp_path):
    (tmp_path / "half.c").write_text("float half(int x) { return x * 0.5f; }")
    toolchain = load_target("cortex-m55").toolchain
    output_of(toolchain.cc, *toolchain.flags, "-c", "half.c", cwd=tmp_path)
    assert FLOAT_INSTRUCTION.search(output_of("arm-none-eabi-objdump", "-d", tmp_path / "half.o"))


@pytest.mark.parametrize("name", [core("cortex-m4"), core("cortex-m55")])
def test_a_build_for_a_lesser_core_says_what_is_missing(name, tmp_path):
    write_source(name, tmp_path)
    with pytest.raises(subprocess.CalledProcessError) as failure:
        output_of("arm-none-eabi-gcc", "-mcpu=cortex-m3", "-c", "model.c", cwd=tmp_path)
    assert "This model was compiled for" in failure.value.stderr
