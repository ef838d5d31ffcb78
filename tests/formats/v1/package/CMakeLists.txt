# Use this from your own project:
#   add_subdirectory(path/to/this/folder)
#   target_link_libraries(your_program PRIVATE model)
# hptq measured the model as built by: cc -O2
cmake_minimum_required(VERSION 3.13)
project(model C)

add_library(model STATIC model.c)
target_include_directories(model PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(model PUBLIC c_std_99)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
  endif()
  # On bare metal a program needs a board's start-up code too.
  if(NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
    add_executable(model_main main.c)
    target_link_libraries(model_main PRIVATE model)
  endif()
endif()
