"""The program that `witness` starts. It answers pickled requests, and loads nothing of hptq."""

import os
import pickle
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def _content(path: str, wanted: Sequence[int]) -> bytes:
    """The file with these tensors as its outputs, and without the operators after them."""
    import flatbuffers
    import numpy as np
    from ai_edge_litert import schema_py_generated as schema

    content = Path(path).read_bytes()
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    for buffer in (buffer for buffer in model.buffers if buffer.offset > 1):
        buffer.data = np.frombuffer(content, np.uint8, buffer.size, buffer.offset)
        buffer.offset = buffer.size = 0
    for tensor in (tensor for graph in model.subgraphs for tensor in graph.tensors or ()):
        # TensorFlow Lite Micro ignores the axis of a vector, which old converters got wrong.
        if tensor.quantization and tensor.shape is not None and len(tensor.shape) == 1:
            tensor.quantization.quantizedDimension = 0
    main, model.signatureDefs = model.subgraphs[0], None
    known, kept = {-1, *range(len(main.tensors))}, []
    for operator in main.operators:  # What hptq refuses, LiteRT may lack too.
        code, outputs = model.operatorCodes[operator.opcodeIndex], _listed(operator.outputs)
        is_idle = code.customCode and set(wanted).isdisjoint(outputs)
        if is_idle or not known.issuperset(_listed(operator.inputs)):
            known.difference_update(outputs)
        else:
            kept.append(operator)
    if known.issuperset(wanted):
        main.operators = kept
    main.outputs = list(wanted)
    builder = flatbuffers.Builder(len(content))
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def _listed(numbers: Any) -> list[int]:
    return [] if numbers is None else list(numbers)


class _Runtime:
    def __init__(self, path: str, kernels: str) -> None:
        self._path, self._kernels = path, kernels
        self._wanted: Sequence[int] | None = None
        self._interpreter: Any = None

    def step(self, feed: Mapping[int, Any], wanted: Sequence[int], is_first: bool) -> list[Any]:
        from ai_edge_litert.interpreter import Interpreter, OpResolverType

        if wanted != self._wanted:
            self._wanted, self._model = wanted, _content(self._path, wanted)
        if is_first:  # Nothing else takes a resource variable back to its start.
            kernels = OpResolverType[self._kernels]
            self._interpreter = Interpreter(
                model_content=self._model, experimental_op_resolver_type=kernels
            )
            for number, values in feed.items():
                self._interpreter.resize_tensor_input(number, values.shape)
            self._interpreter.allocate_tensors()
            self._interpreter.reset_all_variables()
        for port in self._interpreter.get_input_details():
            if port["index"] in feed:
                self._interpreter.set_tensor(
                    port["index"], feed[port["index"]].astype(port["dtype"])
                )
        self._interpreter.invoke()
        return [self._interpreter.get_tensor(number) for number in wanted]


def _serve() -> None:
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What LiteRT prints must not mix with the answers.
    runtime = _Runtime(*sys.argv[1:])
    while True:
        request = pickle.load(requests)
        try:
            answer: object = runtime.step(*request)
        except Exception as error:  # Its errors share no narrower class.
            answer = " ".join(str(error).split())[:300] or type(error).__name__
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
