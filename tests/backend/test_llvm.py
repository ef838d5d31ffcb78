import os
import re
from dataclasses import replace

import pytest

from hptq_tvm import api, backend
from hptq_tvm.backend.emit import llvm
from hptq_tvm.errors import HptqError
from hptq_tvm.target import Llvm, load_target
from tests.backend.graphs import llvm_target, mobile_network, tiny_network


@pytest.mark.parametrize(
    ("llvm", "message"),
    [
        (Llvm("bogus"), "no triple 'bogus'"),
        (Llvm("x86_64-linux-gnu", "haswel"), "no CPU 'haswel'.*Did you mean 'haswell'"),
    ],
)
def test_an_unknown_triple_or_cpu_is_named(llvm, message):
    with pytest.raises(HptqError, match=message):
        backend.build(tiny_network(), llvm_target(llvm=llvm), "net")


def test_an_abort_in_llvm_is_an_error_and_no_crash(monkeypatch):
    monkeypatch.setattr(llvm, "_compile", lambda *_: os._exit(134))
    with pytest.raises(HptqError, match="LLVM stopped"):
        backend.build(tiny_network(), llvm_target(), "net")


def test_the_objects_do_not_depend_on_the_number_of_cores(monkeypatch):
    def objects(cores):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)))
        return backend.build(mobile_network(8), llvm_target(), "net").objects

    alone = objects(1)
    assert len(alone) > 1
    assert objects(3) == alone


@pytest.mark.parametrize(
    "triple", ["aarch64-linux-gnu", "aarch64-linux-android", "arm64-apple-ios"]
)
def test_aarch64_code_leaves_the_platform_register_alone(triple):
    target = load_target("cortex-a76")
    target = replace(target, llvm=replace(target.llvm, triple=triple))
    registers = set(re.findall(r"\b[xw](\d+)\b", api.dump_code(mobile_network(), "asm", target)))
    assert {"17", "19"} <= registers
    assert "18" not in registers
