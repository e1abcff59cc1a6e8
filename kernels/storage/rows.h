// `Rows` is the matrix as the sweeps see it. The build names its format in KZ_STORAGE.
//
// A format offers `row<Group>(i)` and `prefetch(i)`, where Group is the threads that share the row.
// A row offers three loops, which call f(column, entry):
//   sum(f)                     adds up what f returns
//   each(f)                    visits the stored entries
//   each_column(zeros, n, f)   visits all n; `zeros` is scratch that is all zero between calls
// Entries are multiplied by `scale`, a power of two, as they are read. It is 1 unless the matrix is
// so large or small that its squares would not fit.
#pragma once

#include "storage/csr.h"
#include "storage/dense.h"

#if KZ_ONE_WARP
#include "cuda/warp_rows.h"
using Rows = WarpRows;
#else
// A step `hold`s the vectors that it changes. Here they simply stay in memory.
struct Rows : KZ_STORAGE {
  using KZ_STORAGE::KZ_STORAGE;
  template <class T>
  using Held = Vector<T>;
  using AlsoHeld = Vector<Scalar>;

  template <class T>
  INLINE Held<T> hold(Vector<T> v) const {
    return v;
  }
  INLINE AlsoHeld also_hold(Vector<Scalar> v) const { return v; }
  INLINE auto fetch(int i) const { return row(i); }
};
#endif
