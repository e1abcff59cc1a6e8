// Named arrays in a worker's memory.
#pragma once

#include "base/reals.h"

// Hands out consecutive parts of a buffer. The launcher learns the buffer's size from a dry run of
// the same code, which starts at address 0, so the two cannot disagree.
struct Arena {
#ifdef KZ_GPU
  static constexpr i64 kAlignment = 16;
#else
  static constexpr i64 kAlignment = 64;
#endif
  char* start;
  i64 used = 0;

  template <class T>
  INLINE T* take(i64 count) {
    const i64 at = used;
    used += (count * i64(sizeof(T)) + kAlignment - 1) / kAlignment * kAlignment;
#ifdef KZ_GPU  // the compiler must see that the result lies in shared memory
    return reinterpret_cast<T*>(start + at);
#else
    return reinterpret_cast<T*>(reinterpret_cast<u64>(start) + at);
#endif
  }
};

// The type in which addresses are cheapest to compute.
#ifdef KZ_GPU
using Offset = int;
#else
using Offset = i64;
#endif

// A matrix by rows. An Array has `set`, `operator()`, and `operator+` to move its start.
template <class Array>
struct Table {
  Array start;
  int stride;

  INLINE Array operator[](int i) const { return start + Offset(i) * stride; }
};

INLINE int round_up(int value, int unit) { return (value + unit - 1) / unit * unit; }
