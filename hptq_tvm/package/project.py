"""The files that make a package a small C project."""

from string import Template

from ..backend import Program

_CMAKE = Template("""\
# Use this from your own project:
#   add_subdirectory(path/to/this/folder)
#   target_link_libraries(your_program PRIVATE $name)
# hptq measured the model as built by: $command
cmake_minimum_required(VERSION 3.13)
project($name C)

$library
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  # On bare metal a program needs a board's start-up code too.
  if(NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
    add_executable(${name}_main main.c)
    target_link_libraries(${name}_main PRIVATE $name)
  endif()
endif()
""")

_FROM_SOURCE = Template("""\
add_library($name STATIC $name.c)
target_include_directories($name PUBLIC "$${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features($name PUBLIC c_std_99)
""")

_PREBUILT = Template("""\
add_library($name STATIC IMPORTED GLOBAL)
set_target_properties($name PROPERTIES
  IMPORTED_LOCATION "$${CMAKE_CURRENT_SOURCE_DIR}/lib$name.a"
  INTERFACE_INCLUDE_DIRECTORIES "$${CMAKE_CURRENT_SOURCE_DIR}")
""")

_MAIN = Template("""\
/* Runs the model once. Copy this file to start a program of your own. */
#include "$name.h"

#include <string.h>

#if defined(__unix__) || defined(__APPLE__) || defined(_WIN32)
#include <stdio.h>
#define REPORT(index, code) printf("greatest output: number %d, code %d\\n", index, code)
#else
#define REPORT(index, code) (void)(code)
#endif

${NAME}_DEFINE_ARENA(arena);
$state
int main(void) {
  const ${name}_output0_t *output = ${name}_output0(arena);
  int best = 0;

  /* Put your own data here. $name.h tells what each code stands for. */
$inputs
$call

  for (int i = 1; i < ${NAME}_OUTPUT0_COUNT; ++i) {
    best = output[i] > output[best] ? i : best;
  }
  REPORT(best, output[best]);
  return 0;
}
""")


def project_files(program: Program) -> dict[str, str]:
    name, toolchain = program.name, program.target.toolchain
    library = (_PREBUILT if program.target.llvm else _FROM_SOURCE).substitute(name=name)
    command = " ".join(" ".join([toolchain.cc, *toolchain.flags]).split())
    inputs = "".join(
        f"  memset({name}_input{number}(arena), 0, {name.upper()}_INPUT{number}_BYTES);\n"
        for number in range(len(program.graph.plain_inputs))
    )
    state, call = "", f"  {name}_run(arena);"
    if program.graph.streams:
        state = f"{name.upper()}_DEFINE_STATE(state);\n"
        call = f"  {name}_reset(state); /* Once for each stream. */\n  {name}_step(arena, state);"
    return {
        "CMakeLists.txt": _CMAKE.substitute(name=name, command=command, library=library),
        "main.c": _MAIN.substitute(
            name=name, NAME=name.upper(), inputs=inputs, state=state, call=call
        ),
    }
