// The one way in which the direct route reads a chain's A, dense or CSR.
#pragma once

#include "base/vectors.h"

// A matrix of `height` rows and `side` columns: A itself, or A^H if `adjoint`.
struct Source {
  const Matrix& matrix;
  const Scalar* values;
  int height, side;
  bool adjoint;

  INLINE Source(const Params& p, i64 chain, bool adjoint)
      : matrix(p.a),
        values(item<Scalar>(p.a.values, chain)),
        height(int(adjoint ? p.n : p.m)),
        side(int(adjoint ? p.m : p.n)),
        adjoint(adjoint) {}

  // Then `each_entry` skips the zeros.
  INLINE bool is_sparse() const { return matrix.starts; }
  // Then `row` can be read in place.
  INLINE bool has_plain_rows() const { return !is_sparse() && !adjoint; }
  INLINE const Scalar* row(int i) const { return values + i * matrix.row_stride; }

  // Calls f(i - first, j, value) for the entries of `count` rows. The threads of a team pass their
  // `rank` and `size`, and each gets a share.
  template <class F>
  INLINE void each_entry(int first, int count, int rank, int size, F f) const {
    const int first_line = adjoint ? 0 : first, lines = adjoint ? side : count;
    const int begin = adjoint ? first : 0, end = begin + (adjoint ? count : side);
    auto visit = [&](int line, int column, Scalar value) {
      adjoint ? f(column - begin, line, conjugate(value)) : f(line, column, value);
    };
    ROLLED for (int line = 0; line < lines; ++line) {
      const int i = first_line + line;
      if (is_sparse()) {
        const i64 stop = first_at_or_after(i, end);
        ROLLED for (i64 k = first_at_or_after(i, begin) + rank; k < stop; k += size)
            visit(line, matrix.columns[k], values[k]);
      } else {
        ROLLED for (int j = begin + rank; j < end; j += size) visit(line, j, row(i)[j]);
      }
    }
  }

 private:
  INLINE i64 first_at_or_after(int i, int column) const {
    i64 low = matrix.starts[i], high = matrix.starts[i + 1];
    if (!adjoint) return column ? high : low;
    ROLLED while (low < high) {
      const i64 middle = (low + high) / 2;
      matrix.columns[middle] < column ? low = middle + 1 : high = middle;
    }
    return low;
  }
};
