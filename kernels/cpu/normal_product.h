// A^T W A b for a real CSR matrix, in one pass over it. The rows come in p.chains blocks, which
// p.places delimits. Each block has its own row of x, so the bits do not depend on the threads.
#pragma once

#include "base/vectors.h"
#include "cpu/machine.h"

class NormalProduct {
 public:
  INLINE NormalProduct(const Params& p, double* out)
      : values_(static_cast<const double*>(p.a.values.data)),
        weights_(static_cast<const double*>(p.weights.data)),
        b_(static_cast<const double*>(p.b.data)),
        columns_(p.a.columns),
        starts_(p.a.starts),
        stored_(p.a.starts[p.places[p.chains]]),
        out_(out) {}

  INLINE void add_row(int i) const {
    const i64 first = starts_[i], end = starts_[i + 1];
    const double weight = weights_ ? weights_[i] : 1;
    if (__builtin_expect(end - first <= kShortRow, 1))
      add_short_row<kShortRow>(first, end, 0, weight);
    else
      scatter(weight * dot(first, end), first, end);
  }

 private:
  static constexpr int kShortRow = 4, kLine = kLineBytes / sizeof(double), kAhead = 32 * kLine;

  // Sums on the way down and scatters on the way back, so that the entries stay in registers.
  template <int kMost>
  INLINE double add_short_row(i64 k, i64 end, double sum, double weight) const {
    if constexpr (kMost > 0) {
      if (k < end) {
        const int j = columns_[k];
        const double a = values_[k];
        const double image = add_short_row<kMost - 1>(k + 1, end, sum + a * b_[j], weight);
        out_[j] += image * a;
        return image;
      }
    }
    return weight * sum;
  }

  INLINE double dot(i64 k, i64 end) const {
    double sums[4] = {};
    for (; k + 4 <= end; k += 4) {
      UNROLL for (int e = 0; e < 4; ++e) sums[e] += values_[k + e] * b_[columns_[k + e]];
    }
    for (; k < end; ++k) sums[0] += values_[k] * b_[columns_[k]];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  // The row is in the cache by now, so this is the time to fetch what follows it.
  INLINE void scatter(double image, i64 first, i64 end) const {
    i64 k = first;
    for (; k + kLine <= end; k += kLine) {
      const i64 next = smaller(k + (end - first) + kAhead, stored_);
      __builtin_prefetch(values_ + next);
      __builtin_prefetch(columns_ + next);
      UNROLL for (int e = 0; e < kLine; ++e) out_[columns_[k + e]] += image * values_[k + e];
    }
    for (; k < end; ++k) out_[columns_[k]] += image * values_[k];
  }

  const double *values_, *weights_, *b_;
  const int* columns_;
  const i64* starts_;
  i64 stored_;
  double* out_;
};

OUTLINE void run_normal_product(const Params& p, int, int*) {
  for (i64 block; (block = Team::claim(p)) < p.chains;) {
    double* const out = static_cast<double*>(p.x) + block * p.n;
    std::memset(out, 0, p.n * sizeof(double));
    const NormalProduct product(p, out);
    // Neighbouring rows often share a column, and would wait for each other's sums.
    const int first = p.places[block], rows = p.places[block + 1] - first, half = rows / 2;
    for (int i = first; i < first + half; ++i) {
      product.add_row(i);
      product.add_row(i + half);
    }
    if (rows % 2) product.add_row(first + rows - 1);
  }
}
