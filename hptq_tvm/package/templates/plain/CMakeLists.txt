# Use this from your own project:
#   add_subdirectory(path/to/this/folder)
#   target_link_libraries(your_program PRIVATE @name@)
# hptq measured the model as built by: @command@
cmake_minimum_required(VERSION 3.13)
project(@name@ C)

@library@
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  # On bare metal a program needs a board's start-up code too.
  if(NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
    add_executable(@name@_main main.c)
    target_link_libraries(@name@_main PRIVATE @name@)
  endif()
endif()
