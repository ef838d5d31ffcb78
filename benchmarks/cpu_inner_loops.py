"""What llvm-mca predicts for the innermost loop of a pointwise convolution, on each CPU."""

from __future__ import annotations

import re
import subprocess

from hptq_tvm import api
from hptq_tvm.testing import Builder, integer

MACS = {
    "vpmaddwd": 16,
    "vpdpbusd": 64,
    "vmlal": 4,
    "smlal": 4,
    "smlal2": 4,
    "sdot": 16,
    "smmla": 32,
    "usmmla": 32,
}
#: target -> the triple, the core that llvm-mca models, and the features that it must accept
MODELS = {
    "x86-64-avx2": ("x86_64", "znver3", "+avx2"),
    "x86-64-vnni": ("x86_64", "icelake-server", "+avx512vnni"),
    "cortex-a7": ("armv7", "cortex-a57", "+neon"),
    "cortex-a53": ("aarch64", "cortex-a53", "+neon"),
    "cortex-a76": ("aarch64", "cortex-a55", "+dotprod"),
    "cortex-a710": ("aarch64", "cortex-a710", "+i8mm"),
}


def macs_in(loop: list[str]) -> int:
    return sum(MACS.get(re.split(r"[\s.]", line)[0], 0) for line in loop)


def hottest_loop(target: str) -> list[str]:
    """Of the blocks that branch to their own start, the one that multiplies most."""
    b = Builder()
    x = b.input(28, 28, 256)
    b.conv(x, 256)
    assembly = api.dump_code(integer(b.graph(), {x: "uint8"}), "asm", target)
    loops = re.findall(
        r"^(\.LBB\w+):.*\n((?:[^.].*\n|\.Ltmp.*\n)*?)\t.*\1\n", assembly, re.MULTILINE
    )
    bodies = (re.findall(r"^\t([a-z].*)", body, re.MULTILINE) for _, body in loops)
    return max(bodies, key=macs_in)


def cycles(loop: list[str], triple: str, core: str, features: str) -> float:
    command = ["llvm-mca", f"-mtriple={triple}", f"-mcpu={core}", f"-mattr={features}"]
    done = subprocess.run(
        command, input="\n".join(loop), capture_output=True, text=True, check=True
    )
    iterations, total = re.findall(r"(?:Iterations|Total Cycles):\s+(\d+)", done.stdout)
    return int(total) / int(iterations)


def main() -> None:
    print("| target | modelled core | MACs an instruction | MACs a cycle | stack accesses |")
    print("|---|---|--:|--:|--:|")
    for target, model in MODELS.items():
        loop = hottest_loop(target)
        macs, spills = macs_in(loop), sum(bool(re.search(r"\br?sp\b", line)) for line in loop)
        rates = f"{macs / (len(loop) + 1):.1f} | {macs / cycles(loop, *model):.1f}"
        print(f"| `{target}` | {model[1]} | {rates} | {spills} |")


if __name__ == "__main__":
    main()
