"""Puts a routine of Thumb assembly in a C file, outside any C function.

Tiles fill every register. A compiler would spill some, and at -O0 it could not even give an inline
statement that many operands. To a naked function it may add code, as for a stack protector or for
coverage. What stands outside all functions is the same with any flags.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

#: A preprocessor condition. The routines need GNU's syntax, and they use r9, where code for
#: position-independent data keeps its base even for interrupt handlers.
GNU_ASSEMBLY = (
    "defined(__GNUC__) && !defined(__ICCARM__) && !defined(__CC_ARM) && !defined(__ARM_RWPI)"
)

LINKAGE = r"""
/* Routines in assembly stand outside any C function, so that no flag can add code to them. Their
   symbols are global, since link-time optimization may part them from their callers. */
#pragma GCC diagnostic ignored "-Woverlength-strings"
#define HPTQ_SYMBOL(name) HPTQ_MODEL "_" #name
/* With link-time optimization, Clang assembles for the architecture without its extensions. */
#if defined(__clang__) && defined(__ARM_FEATURE_MVE)
#define HPTQ_EXTENSIONS ".cpu cortex-m55\n"
#elif defined(__clang__) && defined(__ARM_FEATURE_DSP) && __ARM_ARCH >= 8
#define HPTQ_EXTENSIONS ".cpu cortex-m33\n"
#else
#define HPTQ_EXTENSIONS ""
#endif
#ifdef __ARM_FEATURE_BTI_DEFAULT
#define HPTQ_LANDING "hint #15\n" /* BTI */
#else
#define HPTQ_LANDING ""
#endif
/* Debuggers always get call frames. Tables for the unwinder would link it into every firmware. */
#if defined(__EXCEPTIONS) || defined(HPTQ_UNWIND_TABLES)
#define HPTQ_UNWIND(directive) directive "\n"
#else
#define HPTQ_UNWIND(directive) ""
#endif
#define HPTQ_BEGIN(name) \
  ".pushsection " HPTQ_CODE_SECTION(HPTQ_SYMBOL(name)) ", \"ax\", %progbits\n" \
  ".syntax unified\n .thumb\n" HPTQ_EXTENSIONS ".balign 4\n" \
  ".globl " HPTQ_SYMBOL(name) "\n .hidden " HPTQ_SYMBOL(name) "\n" \
  ".type " HPTQ_SYMBOL(name) ", %function\n .thumb_func\n" HPTQ_SYMBOL(name) ":\n" \
  HPTQ_UNWIND(".fnstart") ".cfi_sections .debug_frame\n .cfi_startproc\n" HPTQ_LANDING
#define HPTQ_END(name) \
  ".cfi_endproc\n" HPTQ_UNWIND(".fnend") \
  ".size " HPTQ_SYMBOL(name) ", . - " HPTQ_SYMBOL(name) "\n .popsection\n"
"""

_PARAMETERS = {"output": "void *", "count": "int32_t "}


class Comment(str):
    """A line of a routine that is no instruction."""


@dataclass(frozen=True)
class Saving:
    """One step by which a routine takes stack, and the instructions that undo it."""

    enter: str
    leave: str
    #: It saves these registers of the caller's, from the lowest address up, or else makes room.
    registers: tuple[str, ...] = ()
    room: int = 0

    @property
    def size(self) -> int:
        return self.room + sum(map(_bytes_of, self.registers))


def _bytes_of(register: str) -> int:
    return 8 if register.startswith("d") else 4


def requirement(condition: str, what: str) -> str:
    """C that stops a build for the wrong core with a plain message."""
    message = (
        f"This model was compiled for {what}. Check -mcpu, compile it for another target, or"
        " define HPTQ_PLAIN_C."
    )
    return f'#if !({condition})\n#error "{message}"\n#endif'


def definition(
    name: str,
    purpose: str,
    parameters: Sequence[str],
    savings: Sequence[Saving],
    body: Sequence[str],
) -> str:
    """The routine and its prototype. The first of the `savings` returns when it is undone."""
    declared = ", ".join(f"{_PARAMETERS.get(p, 'const void *')}{p}" for p in parameters)
    stack = sum(saving.size for saving in savings)
    lines = [*_entry(savings), *map(_printed, body), *_exit(savings)]
    return "".join([
        f"/* {purpose}. It takes {stack} bytes of stack. */\n",
        f"extern void {name}({declared})\n    __asm__(HPTQ_SYMBOL({name}));\n",
        f"__asm__(HPTQ_BEGIN({name})\n",
        *(f"  {line}\n" for line in lines),
        f"  HPTQ_END({name}));",
    ])  # fmt: skip


def _printed(line: str) -> str:
    return f"/* {line} */" if isinstance(line, Comment) else f'"{line}\\n"'


def _entry(savings: Sequence[Saving]) -> Iterator[str]:
    depth = 0
    for saving in savings:
        depth += saving.size
        yield _printed(f"{saving.enter}; .cfi_def_cfa_offset {depth}")
        offset, places = -depth, []
        for register in saving.registers:
            places.append(f".cfi_offset {register}, {offset}")
            offset += _bytes_of(register)
        yield from (_printed("; ".join(places[i : i + 3])) for i in range(0, len(places), 3))
        yield f'HPTQ_UNWIND("{_unwinding(saving)}")'


def _unwinding(saving: Saving) -> str:
    if not saving.registers:
        return f".pad #{saving.room}"
    first, last = saving.registers[0], saving.registers[-1]
    if first.startswith("d"):
        return f".vsave {{{first}-{last}}}"
    return f".save {{{', '.join(saving.registers)}}}"


def _exit(savings: Sequence[Saving]) -> Iterator[str]:
    depth = sum(saving.size for saving in savings)
    for saving in reversed(savings):
        depth -= saving.size
        yield _printed(f"{saving.leave}; .cfi_def_cfa_offset {depth}" if depth else saving.leave)
