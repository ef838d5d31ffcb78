import json
from dataclasses import asdict

import pytest

from hptq_tvm import plugins
from hptq_tvm.errors import HptqError
from hptq_tvm.target import from_dict, load_target, missing_features, target_names


def descriptor(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "my board.toml"
    path.write_text(text, encoding)
    return path


BOARD = """version = 1
extends = "cortex-m4"
ram = "96K"
flash = 0x40000

[toolchain]
flags = ["-Os"]

[sections]
arena = ".sram2"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_descriptor_extends_a_built_in_one(tmp_path, encoding):
    board, base = load_target(descriptor(tmp_path, BOARD, encoding)), load_target("cortex-m4")
    assert (board.name, board.ram, board.flash) == ("my board", 98304, 262144)
    assert board.sections.arena == ".sram2"
    assert board.toolchain.flags == (*base.toolchain.flags, "-Os")
    assert (board.toolchain.cc, board.kernels, board.runner) == (
        "arm-none-eabi-gcc",
        base.kernels,
        base.runner,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ram =", "rma =", "line 3: unknown key 'rma'. Did you mean 'ram'"),
        ('"96K"', '"lots"', "line 3: ram: 'lots' is not a size"),
        ('"96K"', "-1", "line 3: ram: '-1' is not a size"),
        ('["-Os"]', '"-Os"', r"line 7: toolchain.flags must be a \[list\]"),
        ("cortex-m4", "cortex-n4", "line 2: Unknown target 'cortex-n4'. Did you mean .*cortex-m4"),
        ("cortex-m4", "my board.toml", "line 2: .* leads back"),
        ("version = 1", "version = 2", "line 1: .*Upgrade"),
        ("version = 1", "alignment = 12", "line 1: alignment must be a power of two"),
        ("version = 1", 'kernels = ["dps"]', "line 1: Unknown kernel set 'dps'"),
        (".sram2", "two words", "line 10: .* linker section"),
    ],
)
def test_a_wrong_key_or_value_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(HptqError, match=message):
        load_target(descriptor(tmp_path, BOARD.replace(old, new)))


def test_host_is_the_first_variant_that_this_cpu_can_run(monkeypatch):
    assert missing_features(load_target("host")) == []
    monkeypatch.setattr("hptq_tvm.target.cpu.machine", lambda: "x86_64")
    monkeypatch.setattr("hptq_tvm.target.cpu.cpu_features", lambda: frozenset())
    assert load_target("host").llvm is None
    monkeypatch.setattr("hptq_tvm.target.cpu.cpu_features", lambda: {"avx2", "fma", "bmi2"})
    assert load_target("host").kernels == load_target("x86-64-avx2").kernels


@pytest.mark.parametrize("name", target_names())
def test_a_target_survives_a_manifest(name):
    target = load_target(name)
    assert asdict(from_dict(json.loads(json.dumps(asdict(target))))) == asdict(target)


@pytest.mark.parametrize("text", ["", "\n# nothing\n", "version = 1\n"])
def test_an_empty_descriptor_is_an_error(text, tmp_path):
    (tmp_path / "board.toml").write_text(text)
    with pytest.raises(HptqError, match=r"board.toml.*empty"):
        load_target(tmp_path / "board.toml")


@pytest.mark.parametrize(
    ("part", "core", "kilobytes"),
    [("rp2040", "cortex-m0plus", 256), ("nRF52840", "cortex-m4", 256), ("esp32", "c", 160)],
)
def test_a_part_has_the_kernels_of_its_core_and_its_own_memories(part, core, kilobytes):
    target = load_target(part)
    assert (target.kernels, target.ram) == (load_target(core).kernels, kilobytes * 1024)
    assert target.flash >= 1 << 20


def test_a_plugin_may_describe_a_part_in_its_own_way(tmp_path):
    (tmp_path / "rp2040.toml").write_text('version = 1\nextends = "c"\nram = 7\n')
    (tmp_path / "vendor.py").write_text(
        "from pathlib import Path\nfrom hptq_tvm.hookspecs import hookimpl\n"
        "@hookimpl\ndef hptq_targets(): return [Path(__file__).with_name('rp2040.toml')]\n"
    )
    with plugins.using(str(tmp_path / "vendor.py")):
        assert load_target("rp2040").ram == 7
