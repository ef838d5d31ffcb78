"""A compiler command that traps every pointer sum which leaves its block of memory.

Sanitizers see such a pointer only if it wraps, or is used. This puts a check after each sum in
Clang's unoptimized IR. Its arguments are Clang's command line, for `model.c`, which defines BLOCKS
as a `BLOCK(first + offset, size)` for each block of the arena.
"""

import re
import subprocess
import sys
from pathlib import Path

GUARD = """
#define model_run unguarded_run
#include "model.c"
#undef model_run
static uintptr_t first;
void model_run(void *arena) { first = (uintptr_t)arena; unguarded_run(arena); }
#define BLOCK(start, size) \\
  if (from - (uintptr_t)(start) <= size) { \\
    if (to - (uintptr_t)(start) <= size) return; \\
    known = 1; \\
  }
void guard(uintptr_t from, uintptr_t to) {
  int known = 0;
  if (from == first) return; /* the driver's way to each block */
  BLOCKS
  %s
  if (known) __builtin_trap();
}
"""
UNOPTIMIZED = ("-O1", "-Xclang", "-disable-llvm-passes", "-S", "-emit-llvm")
SUM = re.compile(r"  (%\w+) = getelementptr inbounds [^,\[]+, (\S+) (%\w+), i\d+ [-%\w]+$", re.M)


def main(command):
    command = [word for word in command if word not in ("-c", "model.c")]
    tuned = Path("model.c").read_text().partition("#else /* plain C */")[0]
    constants = re.findall(r"static const \w+ (\w+)\[\]", tuned)
    Path("guarded.c").write_text(
        GUARD % " ".join(f"BLOCK({name}, sizeof {name})" for name in constants)
    )
    subprocess.run([*command, *UNOPTIMIZED, "guarded.c"], check=True)
    text = Path("guarded.ll").read_text()
    word = re.search(r"void @guard\((i\d+)", text)[1]

    def checked(match):
        to, kind, origin = match.groups()
        a, b = (f"%guard{match.start()}{end}" for end in "ab")
        return (
            f"{match[0]}\n  {a} = ptrtoint {kind} {origin} to {word}"
            f"\n  {b} = ptrtoint {kind} {to} to {word}\n  call void @guard({word} {a}, {word} {b})"
        )

    text, count = SUM.subn(checked, text)
    assert count, "no pointer sum was found"
    Path("guarded.ll").write_text(text)
    subprocess.run([*command, "-O1", "-w", "-c", "guarded.ll", "-o", "model.o"], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
