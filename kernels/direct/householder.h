// Householder's QR with row and column pivoting, which is stable even if some rows are far heavier
// than others (Powell and Reid; Cox and Higham). P is the working precision (extended.h).
//
// Columns stay where they are: step k leaves zeros below row k of column order[k].
#pragma once

#include "direct/extended.h"

template <class P>
struct Householder {
  using Array = typename P::Array;
  using Value = typename P::Value;

  int height, width;
  Table<Array> table;
  Table<Array> reflectors;   // step k multiplies by I - v v^H, after swapping rows k and swaps[k]
  Vector<double> remaining;  // each column's squared norm below the last step's row
  int *order, *swaps;

  // Unless it `keeps` them, each reflector overwrites the last.
  INLINE void allocate(Arena& arena, int rows, int columns, bool keeps) {
    const int steps = smaller(rows, columns), stride = round_up(columns, 8) | 8;
    height = rows, width = columns;
    table = {P::array(arena, i64(rows) * stride), stride};
    reflectors = {P::array(arena, (keeps ? steps : 1) * padded(rows)), keeps * int(padded(rows))};
    remaining = {arena.take<double>(padded(columns))};
    order = arena.take<int>(steps), swaps = arena.take<int>(steps);
  }

  // The sum of f(i) over the rows [first, end).
  template <class F>
  static INLINE auto sum_rows(int first, int end, F f) {
    decltype(f(0)) sums[P::kSums] = {};
    int i = first;
    ROLLED for (; i <= end - P::kSums; i += P::kSums) {
      UNROLL for (int k = 0; k < P::kSums; ++k) sums[k] = sums[k] + f(i + k);
    }
    if constexpr (P::kSums > 1) {
      ROLLED for (; i < end; ++i) sums[0] = sums[0] + f(i);
    }
    UNROLL for (int k = 1; k < P::kSums; ++k) sums[0] = sums[0] + sums[k];
    return sums[0];
  }

  // Step k. The column must be zero from row `end` on, and not before.
  SEPARATE void eliminate(int k, int column, int end) const {
    const Table<Array> rows = table;
    const Array v = reflectors[k];
    clear(v, height);
    const Best largest = sum_indices(end - k, [&](int i) {
      v.set(k + i, rows[k + i](column));
      return Best{peak(rounded(v(k + i))).value, k + i};
    });
    const int pivot = larger(int(largest.index), k);
    Team::sync();
    Team::each(width, [&](auto at) {
      const auto upper = rows[k](at);
      rows[k].set(at, rows[pivot](at)), rows[pivot].set(at, upper);
    });
    if (Team::rank() == 0) order[k] = column, swaps[k] = pivot;
    swap_entries(v, k);

    const double scale = normaliser(largest.score);
    const Value head = scale * v(k);
    const auto norm = root(Team::sum(end, [&](auto at) { return abs2(scale * v(at)); }));
    const auto magnitude = root(abs2(head));
    const Value diagonal = -((norm * inverse(magnitude)) * head);
    const auto unit = inverse(root(norm * (norm + magnitude)));
    Team::sync();
    Team::each(end, [&](auto at) { v.set(at, unit * (scale * v(at))); });
    publish_entry(v, k, unit * (head - diagonal));

    Team::each(width, [&](auto at) {
      const auto dots = sum_rows(k, end, [&](int i) { return conjugate(v(i)) * rows[i](at); });
      auto reflected = [&](int i) {
        const auto entry = rows[i](at) - v(i) * dots;
        rows[i].set(at, entry);
        return abs2(rounded(entry));
      };
      reflected(k);
      remaining.set(at, sum_rows(k + 1, end, reflected));
    });
    Team::sync();
    for_indices(end - k, [&](int i) { rows[k + i].set(column, Value{}); });
    publish_entry(remaining, column, 0.0);
    publish_entry(rows[k], column, (1 / scale) * diagonal);
  }

  // Takes steps from `first` on, each on the column of highest weight(j) * remaining(j), for as
  // long as that exceeds `least`. Returns the number of steps so far.
  INLINE int triangularise(int first, Vector<double> weight, double least) const {
    const int steps = smaller(height, width);
    Team::each(width, [&](auto at) {
      remaining.set(at,
                    sum_rows(first, height, [&](int i) { return abs2(rounded(table[i](at))); }));
    });
    Team::sync();
    ROLLED for (int k = first; k < steps; ++k) {
      const Best best =
          sum_indices(width, [&](int j) { return Best{weight(j) * remaining(j), j}; });
      if (!(best.score > least)) return k;
      eliminate(k, int(best.index), height);
    }
    return steps;
  }

  // Does to the vector c what step k did to the columns, or the reverse.
  SEPARATE void reflect(Array c, int k, bool reverse = false) const {
    const Array v = reflectors[k];
    if (!reverse) swap_entries(c, k);
    const Value dot = Team::sum(height, [&](auto at) { return conjugate(v(at)) * c(at); });
    Team::each(height, [&](auto at) { c.set(at, c(at) - dot * v(at)); });
    Team::sync();
    if (reverse) swap_entries(c, k);
  }

  INLINE Value entry(int k, int l) const { return table[k](order[l]); }

  // The largest reciprocal of the first `first` pivots, of `count` steps.
  INLINE double inverse_pivot(int first, int count) const {
    if (count < first) return infinity();
    return sum_indices(first, [&](int k) { return peak(1 / size_of(rounded(entry(k, k)))); }).value;
  }

  // z = R^-1 z for the triangle of the first `count` steps. z(k) belongs to column order[k].
  SEPARATE void back_substitute(Array z, int count) const {
    ROLLED for (int k = count - 1; k >= 0; --k) {
      const Value known =
          sum_indices(count - 1 - k, [&](int l) { return entry(k, k + 1 + l) * z(k + 1 + l); });
      publish_entry(z, k, quotient(z(k) - known, entry(k, k)));
    }
  }

  // The squared Frobenius norms of R^-1, with its rows scaled by `first` and by `second`. If
  // `inverse_gram` is set, R^-1 R^-H is added to it, by the columns' numbers.
  INLINE Pair<double, double> inverse_squares(int count, Vector<double> first,
                                              Vector<double> second, Array scratch,
                                              Vector<Scalar> inverse_gram = {}) const {
    Pair<double, double> total{};
    ROLLED for (int k = 0; k < count; ++k) {
      Team::sync();
      for_indices(k + 1, [&](int l) { scratch.set(l, P::lift(scalar(l == k))); });
      back_substitute(scratch, k + 1);
      total = total + sum_indices(k + 1, [&](int l) {
                const Scalar z = rounded(scratch(l));
                return pair(abs2(first(order[l]) * z), abs2(second(order[l]) * z));
              });
      if (!inverse_gram.data) continue;
      for_indices((k + 1) * (k + 1), [&](int both) {
        const int l = both / (k + 1), other = both % (k + 1);
        inverse_gram.add(order[l] * width + order[other],
                         rounded(scratch(l)) * conjugate(rounded(scratch(other))));
      });
    }
    return total;
  }

 private:
  INLINE void swap_entries(Array c, int k) const {
    Team::sync();
    if (Team::rank() == 0) {
      const Value upper = c(k);
      c.set(k, c(swaps[k])), c.set(swaps[k], upper);
    }
    Team::sync();
  }
};
