"""Fetch timm/resnet18.a1_in1k from Hugging Face and write it as ONNX, with no need of PyTorch."""

import argparse
from pathlib import Path

import onnx
import onnx.parser
import safetensors.numpy
from huggingface_hub import hf_hub_download

# The network in ONNX's text syntax. Weights go by their names in the checkpoint.
NETWORK = """
<ir_version: 8, opset_import: ["": 17]>
resnet18 (float[1, 3, 224, 224] input) => (float[1, 1000] logits) {{
    {stem}
    active = Relu(bn1)
    pooled = MaxPool <kernel_shape = [3, 3], strides = [2, 2], pads = [1, 1, 1, 1]> (active)
    {blocks}
    average = GlobalAveragePool("{last}")
    features = Flatten(average)
    logits = Gemm <transB = 1> (features, "fc.weight", "fc.bias")
}}
"""
CONV_NORM = """
    "{conv}" = Conv <strides = {strides}, pads = {pads}> ("{x}", "{conv}.weight")
    "{norm}" = BatchNormalization(
        "{conv}", "{norm}.weight", "{norm}.bias", "{norm}.running_mean", "{norm}.running_var")
"""
BLOCKS = [f"layer{stage}.{index}" for stage in (1, 2, 3, 4) for index in (0, 1)]
HALVING = ("layer2.0", "layer3.0", "layer4.0")


def conv_norm(x: str, conv: str, norm: str, stride: int, pad: int) -> str:
    return CONV_NORM.format(x=x, conv=conv, norm=norm, strides=[stride] * 2, pads=[pad] * 4)


def basic_block(x: str, name: str) -> str:
    halves = name in HALVING
    skip = f"{name}.downsample.1" if halves else x
    lines = [
        conv_norm(x, f"{name}.conv1", f"{name}.bn1", stride=2 if halves else 1, pad=1),
        f'"{name}.act1" = Relu("{name}.bn1")',
        conv_norm(f"{name}.act1", f"{name}.conv2", f"{name}.bn2", stride=1, pad=1),
        conv_norm(x, f"{name}.downsample.0", skip, stride=2, pad=0) if halves else "",
        f'"{name}.sum" = Add("{name}.bn2", "{skip}")',
        f'"{name}" = Relu("{name}.sum")',
    ]
    return "\n".join(lines)


def network() -> onnx.ModelProto:
    stem = conv_norm("input", "conv1", "bn1", stride=2, pad=3)
    blocks = "\n".join(map(basic_block, ["pooled", *BLOCKS], BLOCKS))
    return onnx.parser.parse_model(NETWORK.format(stem=stem, blocks=blocks, last=BLOCKS[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the ONNX file to write")
    output = parser.parse_args().output

    model = network()
    checkpoint = hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    for name, weight in sorted(safetensors.numpy.load_file(checkpoint).items()):
        if not name.endswith("num_batches_tracked"):
            model.graph.initializer.append(onnx.numpy_helper.from_array(weight, name))
    for node in model.graph.node:
        node.name = node.output[0]
    onnx.checker.check_model(model, full_check=True)
    output.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(model, output)


if __name__ == "__main__":
    main()
