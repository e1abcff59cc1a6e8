cmake_minimum_required(VERSION 3.18...3.30)
project(gpukacz LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The cpu backend needs the vector extension of GCC or Clang.")
endif()

option(GPUKACZ_SANITIZE "Build the extension with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_cpu NB_STATIC kernels/cpu/module.cpp)
target_include_directories(_cpu PRIVATE kernels ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(_cpu PRIVATE Threads::Threads)

# Every instruction set is built, and the module picks one at run time. On arm64 the baseline
# is NEON.
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
  target_compile_definitions(_cpu PRIVATE KZ_X86)
endif()
set(flags_avx2 -mavx2 -mfma -mbmi2)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)

set(defines_float32 KZ_REAL=float KZ_DOUBLE=0 KZ_COMPLEX=0)
set(defines_float64 KZ_REAL=double KZ_DOUBLE=1 KZ_COMPLEX=0)
set(defines_complex64 KZ_REAL=float KZ_DOUBLE=0 KZ_COMPLEX=1)
set(defines_complex128 KZ_REAL=double KZ_DOUBLE=1 KZ_COMPLEX=1)
set(defines_dense KZ_SPARSE=0)
set(defines_csr KZ_SPARSE=1)

# Never -ffast-math: it would remove the NaN checks and the compensated sums.
set(kernel_flags -ffp-contract=fast -fno-math-errno -Wall -Wno-psabi -Wno-uninitialized)
if(GPUKACZ_SANITIZE)
  # AVX-512 runs the same code as AVX2, and would only add to a long build.
  list(REMOVE_ITEM instruction_sets avx512)
  list(APPEND kernel_flags -O0 -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(_cpu PRIVATE -fsanitize=address,undefined)
endif()

if(avx512 IN_LIST instruction_sets)
  target_compile_definitions(_cpu PRIVATE KZ_AVX512)
endif()

set(builds "")
foreach(set IN LISTS instruction_sets)
  foreach(dtype float32 float64 complex64 complex128)
    foreach(storage dense csr)
      set(build ${set}_${dtype}_${storage})
      add_library(${build} OBJECT kernels/cpu/entry.cpp)
      target_include_directories(${build} PRIVATE kernels)
      target_compile_definitions(${build} PRIVATE KZ_ENTRY=${build} ${defines_${dtype}}
                                                  ${defines_${storage}})
      target_compile_options(${build} PRIVATE ${kernel_flags} ${flags_${set}})
      target_link_libraries(_cpu PRIVATE ${build})
      string(APPEND builds "KZ_BUILD(${build})\n")
    endforeach()
  endforeach()
endforeach()
file(CONFIGURE OUTPUT builds.inc CONTENT "${builds}")

install(TARGETS _cpu LIBRARY DESTINATION gpukacz)
