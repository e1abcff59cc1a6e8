// The factor of a Gram matrix H on a changing set of free columns, kept as a W with W^T W = H^-1.
// Freeing a column or fixing one costs a few products with W, whatever the number of columns.
#pragma once

#include "base/vectors.h"
#include "tuning.h"

using Reals = Vector<double>;

INLINE Reals take_reals(Arena& arena, i64 length) { return {arena.take<double>(in_packs(length))}; }

// The sum over i of factors(i) row(i)(at).
template <class Factors, class Row, class At>
INLINE auto combined(int count, Factors factors, Row row, At at) {
  decltype(factors(at)) even{}, odd{};
  int i = 0;
  ROLLED for (; i < count - 1; i += 2) even += factors(i) * row(i)(at),
      odd += factors(i + 1) * row(i + 1)(at);
  return i < count ? even + odd + factors(i) * row(i)(at) : even + odd;
}

template <class U, class V>
INLINE double dot(U u, V v, int length) {
  return Team::sum(length, [&](auto at) { return u(at) * v(at); });
}

// SIMD packs need W by columns too. A GPU reads those from its rows, whose odd stride spreads them
// over the banks.
#ifdef KZ_GPU
struct Columns {
  struct Column {
    double* data;
    int step;

    INLINE double operator()(int i) const { return data[i * step]; }
    INLINE void set(int i, double value) const { data[i * step] = value; }
    INLINE void add(int, double) const {}  // the rows have had it
  };
  Table<Reals> rows;

  static INLINE int stride_for(int most) { return most | 1; }
  static INLINE Columns of(Table<Reals> rows, Arena&, int) { return {rows}; }
  INLINE Column operator[](int j) const { return {rows.start.data + j, rows.stride}; }
};
#else
struct Columns : Table<Reals> {
  static INLINE int stride_for(int most) { return int(padded(most)) + 8; }
  static INLINE Columns of(Table<Reals> rows, Arena& arena, int most) {
    return {{take_reals(arena, i64(most) * rows.stride), rows.stride}};
  }
};
#endif

// Place s belongs to column order[s]. The tables are 0 beyond `count`, to the end of that
// SIMD pack.
struct FreeFactor {
  Table<Reals> rows;  // of W
  Columns columns;
  Reals first, second;
  int* order;
  int capacity;
  Uniform<int> count;

  INLINE void allocate(Arena& arena, int most) {
    const int stride = Columns::stride_for(most);
    rows = {take_reals(arena, i64(most) * stride), stride};
    columns = Columns::of(rows, arena, most);
    first = take_reals(arena, most), second = take_reals(arena, most);
    order = arena.take<int>(most), capacity = most;
  }

  INLINE void apply(Reals v, Reals out) const { multiply(columns, v, out); }
  template <class V>
  INLINE void apply_adjoint(V v, Reals out) const {
    multiply(rows, v, out);
  }

  // out(s) = v(order[s])
  INLINE void gather(Reals v, Reals out) const {
    for_indices(count, [&](int s) { out.set(s, v(order[s])); });
  }

  // `gram` is column j of H, but for its `diagonal`. Returns false if it depends on the free ones.
  SEPARATE bool free(int j, Reals gram, double diagonal, double least = kLeastFreePivot) {
    if (count == capacity) return false;
    const int k = count;
    gather(gram, first), apply(first, second);
    const double pivot = diagonal - dot(second, second, k);
    if (!(pivot > least * diagonal)) return false;
    const double scale = 1 / root(pivot);
    apply_adjoint(second, first);
    Team::each(k + 1, [&](auto at) {
      rows[k].set(at, decltype(first(at)){}), columns[k].set(at, decltype(first(at)){});
    });
#ifndef KZ_GPU
    for (int s = 0; s < k && k % kLanes == 0; ++s)
      rows[s].set(Full{k}, Pack{}), columns[s].set(Full{k}, Pack{});
#endif
    Team::sync();
    for_indices(k + 1, [&](int s) {
      const double entry = s < k ? -scale * first(s) : scale;
      rows[k].set(s, entry), columns[s].set(k, entry);
      if (s == k) order[k] = j;
    });
    count = k + 1;
    return true;
  }

  // A reflection leaves that place in the last row of W alone, and the two are dropped. The last
  // place then takes its number.
  SEPARATE void fix(int place) {
    const int last = count - 1;
    const double norm = root(dot(columns[place], columns[place], count)),
                 end = columns[place](last);
    const double shift = end > 0 ? norm : -norm, unit = 1 / root(norm * (norm + size_of(end)));
    Team::sync();
    Team::each(count, [&](auto at) { first.set(at, unit * columns[place](at)); });
    publish_entry(first, last, unit * (end + shift));
    apply_adjoint(first, second);
    ROLLED for (int s = 0; s < count; ++s) {
      Team::each(count, [&](auto at) {
        rows[s].add(at, -first(s) * second(at)), columns[s].add(at, -second(s) * first(at));
      });
    }
    Team::sync();
    for_indices(last, [&](int r) {
      rows[r].set(place, rows[r](last)), columns[place].set(r, columns[last](r));
    });
    for_indices(last, [&](int r) { rows[r].set(last, 0.0), columns[r].set(last, 0.0); });
    if (Team::rank() == 0) order[place] = order[last];
    Team::sync();
    count = last;
  }

  // The squared Frobenius norms of W, with each column of H divided by `one`, and by `other`.
  INLINE Pair<double, double> inverse_squares(Reals one, Reals other) const {
    Team::each(count, [&](auto at) {
      decltype(first(at)) sum{};
      ROLLED for (int r = 0; r < count; ++r) sum += abs2(rows[r](at));
      first.set(at, sum);
    });
    Team::sync();
    return sum_indices(count, [&](int s) {
      return pair(first(s) * abs2(one(order[s])), first(s) * abs2(other(order[s])));
    });
  }

 private:
  template <class AnyTable, class V>
  INLINE void multiply(const AnyTable& table, V v, Reals out) const {
    Team::each(count, [&](auto at) {
      out.set(at, combined(count, v, [&](int i) { return table[i]; }, at));
    });
    Team::sync();
  }
};
