"""What the microcontrollers' inner loops cost for each MAC, in instructions and in cycles.

Cycles come from llvm-mca, and from a plain count that charges what llvm-mca's Cortex-M4 model does
not: a cycle for every word that is moved, one for each load's address, and two for a branch.
"""

from __future__ import annotations

import re
import subprocess

from hptq_tvm import backend
from hptq_tvm.target import load_target
from hptq_tvm.testing import Builder, integer

MACS = {"smlad": 2, "smla": 1, "vmladav": 16, "vmull": 4, "muls": 1}


def layer_source(kind: str, target: str) -> str:
    b = Builder()
    x = b.input(*((1, 1, 1024) if kind == "one pixel" else (12, 12, 64)))
    b.depthwise(x) if kind == "depthwise" else b.conv(x, 64, size=3 if kind == "dense" else 1)
    return backend.build(integer(b.graph(), {x: "uint8"}), load_target(target), "model").source


def hottest_loop(source: str) -> list[str]:
    """The shortest loop that multiplies, in the first step."""
    step = re.search(r"naked.*?\n}", source, re.DOTALL)
    assert step
    lines = [part for line in re.findall(r'"(.*)\\n"', step[0]) for part in line.split("; ")]
    lines = [line for line in lines if not line.startswith(".")]
    loops = [
        lines[lines.index(f"{label[1]}:") : end + 1]
        for end, line in enumerate(lines)
        if (label := re.search(r" (\d+)b$", line))
    ]
    return min(filter(macs_in, loops), key=len)


def macs_in(loop: list[str]) -> int:
    shares = 2 if any(line.endswith("#16") and "lsrs" in line for line in loop) else 1
    counts = (next((n for name, n in MACS.items() if line.startswith(name)), 0) for line in loop)
    return sum(counts) * shares


def counted_cycles(instruction: str) -> int:
    if instruction.startswith("ldm"):
        return 1 + instruction.count(",")
    if instruction.startswith(("ldrd", "strd")):
        return 3
    return 2 if instruction.startswith(("ldr", "b")) else 1


def mca_cycles(loop: list[str], cpu: str) -> float:
    text = "\n".join([".syntax unified", *loop[:-1], "0:"])
    command = ["llvm-mca", "-mtriple=thumbv7em", f"-mcpu={cpu}", "-iterations=100"]
    report = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return int(re.findall(r"Total Cycles:\s+(\d+)", report)[0]) / 100


def main() -> None:
    print("| target | layer | instructions | llvm-mca cycles | counted cycles |")
    print("|---|---|--:|--:|--:|")
    for target in ("cortex-m0plus", "cortex-m4", "cortex-m7", "cortex-m55"):
        for kind in ("dense", "one pixel", "depthwise"):
            loop = hottest_loop(layer_source(kind, target))
            macs, instructions = macs_in(loop), [line for line in loop if line[-1] != ":"]
            cells = [f"{len(instructions) / macs:.2f}", "", ""]
            if target in ("cortex-m4", "cortex-m7"):  # LLVM 14 models no other of these cores
                cells[1] = f"{mca_cycles(loop, target) / macs:.2f}"
            if target in ("cortex-m0plus", "cortex-m4"):
                cells[2] = f"{sum(map(counted_cycles, instructions)) / macs:.2f}"
            print(f"| {target} | {kind} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
