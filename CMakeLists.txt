cmake_minimum_required(VERSION 3.18...3.30)
project(gpukacz LANGUAGES CXX)

if(MSVC)
  message(FATAL_ERROR "The cpu backend needs the vector extension of GCC or Clang.")
endif()

option(GPUKACZ_SANITIZE "Build the extension with ASan and UBSan" OFF)
option(GPUKACZ_NATIVE "Build only the widest instruction set that this machine has" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(Threads REQUIRED)

Python_add_library(_cpu MODULE WITH_SOABI kernels/cpu/module.cpp)
target_include_directories(_cpu PRIVATE kernels ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(_cpu PRIVATE Threads::Threads)

# Every instruction set is built, and the module picks one at run time. On arm64 the baseline
# is NEON.
set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
endif()
set(flags_avx2 -mavx2 -mfma -mbmi2)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)

set(defines_float32 KZ_REAL=float KZ_DOUBLE=0 KZ_COMPLEX=0)
set(defines_float64 KZ_REAL=double KZ_DOUBLE=1 KZ_COMPLEX=0)
set(defines_complex64 KZ_REAL=float KZ_DOUBLE=0 KZ_COMPLEX=1)
set(defines_complex128 KZ_REAL=double KZ_DOUBLE=1 KZ_COMPLEX=1)

# Never -ffast-math: it would remove the NaN checks and the compensated sums.
set(kernel_flags -ffp-contract=fast -fno-math-errno -Wall -Wno-psabi -Wno-uninitialized -fno-exceptions)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 11)
  # These passes take a third of the build's time, and gain next to nothing on hand-tuned loops.
  list(APPEND kernel_flags -fno-tree-pta -fno-ipa-modref -fno-gcse -fno-schedule-insns2
       -fno-tree-vrp -fno-thread-jumps --param=ggc-min-heapsize=400000)
endif()
if(GPUKACZ_SANITIZE)
  # AVX-512 runs the same code as AVX2, and would only add to a long build.
  list(REMOVE_ITEM instruction_sets avx512)
  list(APPEND kernel_flags -O0 -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(_cpu PRIVATE -fsanitize=address,undefined)
endif()

if(GPUKACZ_NATIVE)
  include(CheckCXXSourceRuns)
  foreach(set avx512 avx2)
    if(set IN_LIST instruction_sets)
      check_cxx_source_runs("#include \"${CMAKE_SOURCE_DIR}/kernels/cpu/processor.h\"
        int main() { return !processor_has(\"${set}\"); }" has_${set})
      if(has_${set})
        set(instruction_sets ${set})
      endif()
    endif()
  endforeach()
  list(GET instruction_sets 0 instruction_sets)
endif()
list(REVERSE instruction_sets)
list(JOIN instruction_sets "\",\"" widest_first)

# Every header in sweeps/methods is built, under the names that its KZ_METHOD lines give.
file(GLOB method_headers CONFIGURE_DEPENDS kernels/sweeps/methods/*.h)
foreach(header IN LISTS method_headers)
  string(APPEND method_includes "#include \"${header}\"\n")
  file(STRINGS ${header} lines REGEX "^KZ_METHOD")
  foreach(line IN LISTS lines)
    string(REGEX REPLACE "^KZ_METHOD.([a-z0-9_]+).*" "KZ_NAME(\\1)\n" line "${line}")
    string(APPEND method_names "${line}")
  endforeach()
endforeach()
file(CONFIGURE OUTPUT method_headers.inc CONTENT "${method_includes}")
file(CONFIGURE OUTPUT method_names.inc CONTENT "${method_names}")

set(builds "")
file(CONFIGURE OUTPUT empty.cpp CONTENT "\n")
foreach(set IN LISTS instruction_sets)
  # Parsing the intrinsics anew for each build would take a sixth of its time.
  add_library(${set}_headers OBJECT ${CMAKE_CURRENT_BINARY_DIR}/empty.cpp)
  target_compile_options(${set}_headers PRIVATE ${kernel_flags} ${flags_${set}})
  target_precompile_headers(${set}_headers PRIVATE kernels/cpu/standard.h)
  # The longest first, so that no core is left alone with one at the end.
  foreach(route sweeps direct)
    foreach(dtype float64 complex128 float32 complex64)
      set(build ${set}_${dtype}_${route})
      add_library(${build} OBJECT kernels/cpu/${route}.cpp)
      target_include_directories(${build} PRIVATE kernels ${CMAKE_CURRENT_BINARY_DIR})
      target_compile_definitions(${build} PRIVATE KZ_ENTRY=${build} ${defines_${dtype}})
      target_compile_options(${build} PRIVATE ${kernel_flags} ${flags_${set}})
      target_precompile_headers(${build} REUSE_FROM ${set}_headers)
      target_link_libraries(_cpu PRIVATE ${build})
      string(APPEND builds "KZ_BUILD(${build})\n")
    endforeach()
  endforeach()
endforeach()
file(CONFIGURE OUTPUT builds.inc CONTENT "${builds}")
file(CONFIGURE OUTPUT instruction_sets.inc CONTENT "\"${widest_first}\"\n")

install(TARGETS _cpu LIBRARY DESTINATION gpukacz)
