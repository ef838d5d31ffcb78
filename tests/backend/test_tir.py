"""Kernels that use the rest of the language, held to the reference of an identity layer."""

from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import backend, ir, package, plugins
from hptq_tvm.backend import Kernel, tir
from hptq_tvm.testing import Builder, integer
from tests.backend.graphs import SANITIZED, STRICT, c_target, llvm_target

pytestmark = pytest.mark.needs("cc")

TARGETS = {"c": lambda: c_target(*STRICT, *SANITIZED), "llvm": llvm_target}
CODES = np.array([-128, -101, -7, -6, -1, 0, 1, 2, 3, 5, 6, 7, 33, 64, 100, 127])


@pytest.fixture
def program_of(monkeypatch):
    """Builds a layer from 16 int8 codes to 16 int16 codes, with the body that it is given."""

    def build(body, target):
        b = Builder()
        graph = integer(b.graph(b.map(b.input(1, 1, 16), "relu", name="y")), {"y": "int16"})
        units = {"x": ir.Quantizer(exponent=0), "y": ir.Quantizer(exponent=0, bits=16)}
        graph = graph.update(tensors=[replace(graph[n], quantizer=q) for n, q in units.items()])
        with monkeypatch.context() as patch:
            patch.setattr(plugins, "find", lambda *_: lambda _: Kernel("mine", body, scratch=64))
            return backend.build(graph, replace(target, kernels=("mine",)), "m")

    return build


@pytest.fixture(params=TARGETS)
def run(request, program_of, tmp_path):
    def run(body):
        built = package.write(program_of(body, TARGETS[request.param]()), tmp_path / "m")
        return built.run([{"x": CODES.astype(np.float32)}]).outputs["y"].ravel()

    return run


def test_arithmetic_means_what_it_means_in_python(run):
    def formula(x, minimum, select):
        rounded = x // 3 + x % 5 * 2 - (x // 4 - x % 8) + x // -7
        bits = ((x << 3) + 1 >> 1 & 62 | 1) ^ ~x
        return rounded + bits + minimum(x, -x) * (x + -4) // 16 + select(x > 2, x - 1, 9)

    def body(operands):
        with tir.loop(16) as i:
            x = tir.let("int", tir.cast(operands.inputs[0][i], "int32"))
            operands.output[i] = formula(x, tir.minimum, tir.select)

    np.testing.assert_array_equal(run(body), formula(CODES, np.minimum, np.where))


def test_narrow_arithmetic_wraps_in_its_own_type(run):
    def body(operands):
        with tir.loop(16) as i:
            x = operands.inputs[0][i]
            operands.output[i] = tir.cast(tir.reinterpret(x + x, "uint8"), "int32")

    np.testing.assert_array_equal(run(body), 2 * CODES % 256)


def test_words_load_and_store_at_any_address(run):
    def body(operands):
        tir.fill(operands.scratch, 0, 64)
        operands.scratch.store(3, operands.inputs[0].load(1, "int32"))
        operands.scratch.store(8, operands.inputs[0].load(12, "uint32", aligned=True), aligned=True)
        tir.copy(operands.output, operands.scratch.view("int16"), 16)

    expected = np.zeros(32, np.int8)
    expected[3:7], expected[8:12] = CODES[1:5], CODES[12:]
    np.testing.assert_array_equal(run(body), expected.view(np.int16))


def test_cursors_loops_and_choices_of_pointers_walk_the_input(run):
    def body(operands):
        x, sums = operands.inputs[0], tir.array("sums", "int32", 16)
        source, destination = tir.cursor("source", x), tir.cursor("destination", sums)
        total = tir.register("total", 0)
        with tir.until(source, x + 16):
            with tir.repeat(4):
                total.value += source[0]
                destination[0] = total.value
                source.advance(1)
                destination.advance(1)
            tir.comment("*/ four at a time")
        with tir.loop(0, 16, 2) as i:
            operands.output[i] = sums[i]
            operands.output[i + 1] = tir.select(tir.any_of(i < 3, i == 8), x, x + 8)[1]

    expected = np.cumsum(CODES)
    expected[1::2] = CODES[[1, 1, 9, 9, 1, 9, 9, 9]]
    np.testing.assert_array_equal(run(body), expected)


def test_c_has_only_the_parentheses_and_the_variables_that_it_needs(program_of):
    def body(operands):
        with tir.loop(4, name="row") as row:
            tir.let("unused", row * 7)
            x = tir.let("x", tir.cast(operands.inputs[0][row * 4 + 1 + 2], "int32"))
            operands.output[row] = (x * 3 + row - (x - 1) >> 2) * (x + 1)

    source = program_of(body, c_target()).source
    assert "/* y: 1x1x16 int8 -> 1x1x16 int16 (mine) */" in source
    assert "const int32_t x = input[row * 4 + 3];" in source
    assert "output[row] = (int16_t)(((x * 3 + row - (x - 1)) >> 2) * (x + 1));" in source
    assert "unused =" not in source
    assert "*scratch" not in source


def test_c_names_vectors_as_the_arm_headers_do(program_of):
    def body(operands):
        codes = tir.let("codes", tir.maximum(operands.inputs[0].load(0, "int8x16"), 0))
        operands.output.store(0, tir.reinterpret(codes, "int16x8"))

    source = program_of(body, c_target()).source
    assert "const int8x16_t codes = vmaxq_s8(vld1q_s8(input), vdupq_n_s8(0));" in source
    assert "vst1q_s16(output, vreinterpretq_s16_s8(codes));" in source
