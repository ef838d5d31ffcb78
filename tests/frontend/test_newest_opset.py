import numpy as np
import onnx

from hptq_tvm.calibration import run_float
from hptq_tvm.frontend import check_import, read_model


def test_a_model_of_the_newest_opset_is_imported_and_checked():
    model = onnx.parser.parse_model(f"""
        <ir_version: {onnx.IR_VERSION}, opset_import: ["" : {onnx.defs.onnx_opset_version()}]>
        net (float[N, 1, 2] x) => (float[N, 2] y) <float[2, 2] half = {{1, 2, 3, -4}}> {{
            weight = Add(half, half)
            flat = Flatten(x)
            product = Gemm(flat, weight)
            y = Relu(product)
        }}""")
    source, sample = read_model(model), {"x": np.ones((1, 1, 2), np.float32)}
    outputs = run_float(source.to_graph(), sample)
    check_import(source, sample, outputs)
    assert outputs["y"].tolist() == [[8, 0]]
