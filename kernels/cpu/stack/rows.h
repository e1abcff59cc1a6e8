// Small matrices in a stack, one in each SIMD lane. Alone, a small system spends its time waiting
// for reductions across lanes; stacked, there are none. No lane ever affects another.
#pragma once

using Mask = decltype(Pack{} < Pack{});

// Sums f(j) for j below length, in four running sums.
template <class F>
INLINE Pack sum_packs(int length, F f) {
  Pack s0{}, s1{}, s2{}, s3{};
  int j = 0;
  for (; j <= length - 4; j += 4) s0 += f(j), s1 += f(j + 1), s2 += f(j + 2), s3 += f(j + 3);
  for (; j < length; ++j) s0 += f(j);
  return (s0 + s1) + (s2 + s3);
}

INLINE Pack sum_squares(const Pack* v, int length) {
  return sum_packs(length, [&](int j) { return abs2(v[j]); });
}

// Lane l of `from` becomes a workspace vector, padding and all.
INLINE void unstack(Real* to, const Pack* from, int length, int l) {
  if (length % 16) std::memset(to + (length & ~15), 0, 16 * sizeof(Real));
  for (int j = 0; j < length; ++j) to[j] = from[j][l];
}

// Hands out the memory that stack_packs in gpukacz/_backends/params.py has counted.
INLINE Pack* take(Pack*& memory, i64 packs) { return (memory += packs) - packs; }

class StackedRows {
 public:
  const int m, n;
  Pack *const targets, *const lengths;  // a Projection's, with the targets scaled

  StackedRows(Pack*& memory, int m, int n)
      : m(m),
        n(n),
        targets(take(memory, m)),
        lengths(take(memory, m)),
        per_w_(take(memory, m)),
        a_(take(memory, i64(m) * n)) {}

  void load(const Real* const* values, i64 stride, Pack scale, Pack shift) {
    const bool scaled = any(scale != 1);
    // Rows that follow each other are stacked together, to fill whole tiles.
    const int together = stride == n && n % kLanes ? kLanes : 1;
    for (int first = 0; first < m; first += together) {
      const int end = smaller(first + together, m);
      stack_vectors(row(first), values, first * stride, (end - first) * n);
      for (int i = first; i < end; ++i) {
        if (scaled)
          for (int j = 0; j < n; ++j) row(i)[j] *= scale;
        per_w_[i] = reciprocal(usable(sum_squares(row(i), n) + shift));
      }
    }
  }

  // Returns the misfit and the gain. One pass over x both finishes a step and starts the next.
  __attribute__((noinline)) Pair<Pack, Pack> project(Pack* const x, const Span& span) const {
    const StackedRows own = *this;
    const Pack* last = a_;
    Lookahead next_stack;
    Pack length{}, misfit{}, gain{};
    int index[kBatch + 16];
    for (int done = 0; done < span.count; done += kBatch) {
      const int count = smaller(kBatch, span.count - done);
      draw_rows(span.order, span.first + done, count, index);
      for (int k = 0; k < count; ++k) {
        const int i = index[k];
        const Pack *a = own.row(i), *coming = own.row(index[smaller(k + 1, count - 1)]);
        for (int j = 0; j < own.n; j += 24) next_stack.fetch();
        const Pack r = own.targets[i] - sum_packs(own.n, [&](int j) {
                         if (j % (64 / kPackBytes) == 0) __builtin_prefetch(coming + j);
                         return (x[j] += length * last[j]) * a[j];
                       });
        own.lengths[i] = length = own.per_w_[i] * r;
        misfit += own.per_w_[i] > 0 ? r * r : Pack{};
        gain += r * length;
        last = a;
      }
    }
    for (int j = 0; j < own.n; ++j) x[j] += length * last[j];
    return {misfit, gain};
  }

 private:
  INLINE Pack* row(int i) const { return a_ + i64(i) * n; }

  Pack *const per_w_, *const a_;
};
