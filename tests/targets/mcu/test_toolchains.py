import re
import subprocess
from dataclasses import replace
from functools import cache

import pytest

from hptq_tvm import backend
from hptq_tvm.target import load_target
from hptq_tvm.testing import assert_equals_reference
from tests.backend.graphs import streaming_network
from tests.targets import test_activations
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


WITH_ASSEMBLY = ONE_OF_EACH_KIND[:3]
#: What instrumented code calls. Each spoils the registers that a caller may not rely on.
HOOKS = """
#define HOOK(name) __attribute__((no_instrument_function, no_profile_instrument_function, used)) \\
  void name(void *a, void *b) { \\
    (void)a, (void)b; \\
    __asm__ volatile("mov r0, sp; mov r1, sp; mov r2, sp" : : : "r0", "r1", "r2"); \\
  }
HOOK(__cyg_profile_func_enter) HOOK(__cyg_profile_func_exit)
HOOK(__gcov_init) HOOK(__gcov_exit) HOOK(__gcov_merge_add)
unsigned __stack_chk_guard = 0x12345678;
void __stack_chk_fail(void) { __builtin_trap(); }
"""


def built_by(name, family, *flags):
    toolchain = load_target(name).toolchain
    return [
        *([toolchain.cc, *toolchain.flags] if family == "gcc" else clang_for(toolchain)),
        *flags,
    ]


def symbols(folder, compiler):
    output_of(*compiler, "-c", "model.c", cwd=folder)
    return output_of("arm-none-eabi-nm", "-gj", "--defined-only", folder / "model.o").split()


@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_flags_that_add_code_to_every_function_change_no_result(name, tmp_path):
    (tmp_path / "hooks.h").write_text(HOOKS)
    flags = "-fstack-protector-all -finstrument-functions -fprofile-arcs -fno-omit-frame-pointer"
    compiler = built_by(name, "gcc", *flags.split(), "-include", str(tmp_path / "hooks.h"))
    assert_equals_reference(network(), compiling_with(load_target(name), compiler, tmp_path))


@pytest.mark.parametrize("family", ["gcc", pytest.param("clang", marks=pytest.mark.needs("clang"))])
@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_it_builds_as_cpp_with_no_warning_and_is_exact(name, family, tmp_path):
    compiler = built_by(name, family, "-xc++", "-std=c++11", "-fno-exceptions", *STRICT[1:])
    assert_equals_reference(network(), compiling_with(load_target(name), compiler, tmp_path))


@pytest.mark.parametrize("form", [(), ("-DHPTQ_PLAIN_C",)])
@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_every_kind_of_layer_is_valid_cpp(name, form, tmp_path):
    for graph in (layers.dense("int16"), test_activations.layers(), streaming_network()):
        write_source(name, tmp_path, graph)
        flags = "-xc++", "-std=c++20", "-fsyntax-only", *STRICT[1:], *form
        output_of(*built_by(name, "gcc", *flags), "model.c", cwd=tmp_path)


@pytest.mark.needs("clang")
@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_only_builds_that_cannot_have_the_assembly_get_plain_c(name, tmp_path):
    def has_assembly(*command):
        return any("_dense_" in symbol for symbol in symbols(tmp_path, built_by(name, *command)))

    write_source(name, tmp_path, network())
    assert has_assembly("gcc")
    assert has_assembly("clang")
    assert not has_assembly("gcc", "-DHPTQ_PLAIN_C")
    assert not has_assembly("clang", "-frwpi")
    assert not has_assembly("clang", "-fgnuc-version=0", "-D__asm__=forbidden")


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_a_build_that_forbids_unaligned_words_reads_none():
    target = load_target("cortex-m4")
    flags = (*target.toolchain.flags, "-mno-unaligned-access")  # The board then traps them.
    strict = replace(target, toolchain=replace(target.toolchain, flags=flags))
    assert_equals_reference(layers.depthwise("int8"), strict)


@pytest.mark.needs("cc", "tcc")
@pytest.mark.parametrize("graph", [network, streaming_network, lambda: layers.dense("uint8")])
@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_the_plain_form_is_exact_with_a_compiler_that_has_no_gnu_extension(name, graph, tmp_path):
    """The same source and the same arena serve on this machine."""
    target = load_target(name)
    here = replace(target, toolchain=load_target("c").toolchain, runner={"kind": "native"})
    assert_equals_reference(graph(), compiling_with(here, ["tcc", "-Wall", "-Werror"], tmp_path))


@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_debuggers_and_unwinders_know_the_frame_of_each_routine(name, tmp_path):
    write_source(name, tmp_path)
    source = (tmp_path / "model.c").read_text()
    stated = sorted(map(int, re.findall(r"It takes (\d+) bytes of stack", source)))
    routines = [x for x in symbols(tmp_path, built_by(name, "gcc")) if re.search(r"_\w{8}$", x)]
    assert len(stated) == len(routines) > 3

    def listed(option):
        return output_of("arm-none-eabi-readelf", option, tmp_path / "model.o")

    frames = listed("--debug-dump=frames").split(" FDE ")[1:]
    assert sorted(max(map(int, re.findall(r"cfa_offset: (\d+)", x))) for x in frames) == stated
    assert "exidx" not in listed("--sections")
    symbols(tmp_path, built_by(name, "gcc", "-fexceptions"))
    tables = dict(re.findall(r"exidx\.text\.(\w+)'(.*?)(?=Unwind|\Z)", listed("--unwind"), re.S))
    assert all("r11" in tables[x] and "r14" in tables[x] for x in routines)


@pytest.mark.needs("clang", "ld.lld")
@pytest.mark.parametrize("name", [*WITH_ASSEMBLY, core("cortex-m33")])
def test_clang_links_two_models_with_link_time_optimization(name, tmp_path):
    for model in ("one", "two"):
        program = backend.build(network(), load_target(name), model)
        (tmp_path / f"{model}.h").write_text(program.header)
        (tmp_path / f"{model}.c").write_text(program.source)
        output_of(*built_by(name, "clang", "-flto", "-Werror"), "-c", f"{model}.c", cwd=tmp_path)
    kept = ("-e", "one_run", "-u", "two_run", "--unresolved-symbols=ignore-all")
    output_of("ld.lld", "--fatal-warnings", "one.o", "two.o", *kept, "-o", "both", cwd=tmp_path)
    linked = output_of("arm-none-eabi-nm", tmp_path / "both")
    assert linked.count(" one_dense_") == linked.count(" two_dense_") > 0
