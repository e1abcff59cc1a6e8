// A^T W A b for a real CSR matrix, in one pass over it. The rows come in p.chains blocks, which
// p.places delimits. Each block has its own row of x, so the bits do not depend on the threads.
#pragma once

#include "base/vectors.h"

OUTLINE void run_normal_product(const Params& p, int, int*) {
  const double* const values = static_cast<const double*>(p.a.values.data);
  const double* const weights = static_cast<const double*>(p.weights.data);
  const double* const b = static_cast<const double*>(p.b.data);
  const int* const columns = p.a.columns;
  for (i64 block; (block = Team::claim(p)) < p.chains;) {
    double* const __restrict out = static_cast<double*>(p.x) + block * p.n;
    std::memset(out, 0, p.n * sizeof(double));
    for (int i = p.places[block]; i < p.places[block + 1]; ++i) {
      const i64 first = p.a.starts[i], end = p.a.starts[i + 1];
      double sums[4] = {};
      i64 k = first;
      for (; k + 4 <= end; k += 4) {
        UNROLL for (int e = 0; e < 4; ++e) sums[e] += values[k + e] * b[columns[k + e]];
      }
      for (; k < end; ++k) sums[0] += values[k] * b[columns[k]];
      const double image = (weights ? weights[i] : 1) * ((sums[0] + sums[1]) + (sums[2] + sums[3]));
      for (k = first; k < end; ++k) out[columns[k]] += image * values[k];
    }
  }
}
