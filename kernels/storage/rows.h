// `Rows` is the matrix as the sweeps see it. `in_format(f)` calls f with it as DenseRows or
// CsrRows. A GPU kernel is built for one format, KZ_STORAGE. The CPU chooses for each pass, so that
// all the code between passes is compiled once.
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

// A step `hold`s the vectors that it changes. Here they simply stay in memory.
struct HeldInMemory {
  template <class T>
  using Held = Vector<T>;
  using AlsoHeld = Vector<Scalar>;

  template <class T>
  INLINE Held<T> hold(Vector<T> v) const {
    return v;
  }
  INLINE AlsoHeld also_hold(Vector<Scalar> v) const { return v; }
};

#if KZ_ONE_WARP
#include "cuda/warp_rows.h"
using Rows = WarpRows;
#elif defined(KZ_GPU)
struct Rows : KZ_STORAGE, HeldInMemory {
  using KZ_STORAGE::KZ_STORAGE;

  template <class F>
  INLINE auto in_format(F f) const {
    return f(*this);
  }
  INLINE auto fetch(int i) const { return row(i); }
};
#else
struct Rows : HeldInMemory {
  const Matrix& matrix;
  const Scalar* values;
  i64 stride;
  int m, n;
  Real scale;

  INLINE Rows(const Matrix& matrix, const Scalar* values, i64 stride, int m, int n, Real scale)
      : matrix(matrix), values(values), stride(stride), m(m), n(n), scale(scale) {}

  INLINE bool is_sparse() const { return matrix.starts; }
  INLINE DenseRows dense() const { return {matrix, values, stride, m, n, scale}; }
  INLINE CsrRows csr() const { return {matrix, values, stride, m, n, scale}; }
  template <class F>
  INLINE auto in_format(F f) const {
    return is_sparse() ? f(csr()) : f(dense());
  }
};
#endif
