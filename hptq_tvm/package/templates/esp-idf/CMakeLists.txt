idf_component_register(SRCS "src/@name@.c" INCLUDE_DIRS "src")
# A project is built for debugging unless it says otherwise, which makes the kernels slow.
target_compile_options(${COMPONENT_LIB} PRIVATE -O2)
