set(source "${CMAKE_CURRENT_SOURCE_DIR}/@name@.c")
set(processor "(-mcpu|-march|--cpu)")
if(CMAKE_CROSSCOMPILING AND NOT CMAKE_C_FLAGS MATCHES "${processor}"
   AND NOT CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR
   AND CMAKE_VERSION VERSION_GREATER_EQUAL 3.15)
  # The flags that name the processor may reach just your own targets, as from an interface
  # library. Unless this target gets them too, it leaves its source to the targets that link it.
  set(options "$<TARGET_PROPERTY:@name@,COMPILE_OPTIONS>")
  set(has_flags "$<BOOL:$<FILTER:${options},INCLUDE,${processor}>>")
  add_library(@name@ STATIC @name@.h "$<${has_flags}:${source}>")
  set_target_properties(@name@ PROPERTIES LINKER_LANGUAGE C)
  target_sources(@name@ INTERFACE "$<$<NOT:${has_flags}>:${source}>")
else()
  add_library(@name@ STATIC "${source}")
endif()
target_include_directories(@name@ PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(@name@ PUBLIC c_std_99)
