// A chain's matrix [A; C; damp I], by columns, each scaled by a power of two to a largest entry
// near 1.
//
// A row of weight w is scaled by the power of two in sqrt(w), which is exact; the rest of w is in
// `row_weights`. A constraint is scaled to the size of the other rows.
//
// With b scaled in the same way, there are three kinds of unknown:
//   scaled   y_j, which multiplies the scaled column j
//   common   y_j * units(j): x times one power of two, so that its norm is the caller's
//   caller's x_j
#pragma once

#include "base/workspace.h"
#include "direct/inputs.h"

// Equal for chains that have the same A, weights and C.
struct MatrixKey {
  const Scalar *values, *weights, *c;

  static INLINE MatrixKey of(const Params& p, i64 chain) {
    return {item<Scalar>(p.a.values, chain), item<Scalar>(p.weights, chain),
            item<Scalar>(p.c.values, chain)};
  }
  INLINE bool operator==(const MatrixKey& other) const {
    return values == other.values && weights == other.weights && c == other.c;
  }
};

struct ScaledColumns {
  int m, n, height;
  int fitted;                     // the rows before the constraints
  Table<Vector<Scalar>> columns;  // of A
  Vector<double> damping, norms, units;
  Vector<double> row_scales, row_weights;
  bool scales_rows;

  INLINE void allocate(const Params& p, Arena& arena) {
    m = int(p.m + p.equalities), n = int(p.n), height = p.damp.data ? m + n : m;
    fitted = int(p.m), scales_rows = p.weights.data || p.equalities;
    row_scales = {arena.take<double>(scales_rows * padded(m))};
    row_weights = {arena.take<double>(scales_rows * padded(m))};
    columns = {{arena.take<Scalar>(n * in_packs(m))}, int(in_packs(m))};
    damping = {arena.take<double>(padded(n))};
    norms = {arena.take<double>(padded(n))};
    units = {arena.take<double>(padded(n))};
  }

  INLINE Scalar entry(int i, int j) const {
    return i < m ? columns[j](i) : scalar(i - m == j ? damping(j) : 0);
  }

  // Returns the largest entry of all, which is infinite if one is NaN.
  INLINE double load(const Params& p, i64 chain, double damp) const {
    const Source source(p, chain, false);
    const Scalar *weights = item<Scalar>(p.weights, chain), *c = item<Scalar>(p.c.values, chain);
    clear(columns.start, n * columns.stride);
    if (scales_rows) {
      for_indices(int(padded(m)), [&](int i) {
        const double w = i >= m ? 0 : weights && i < fitted ? real_part(weights[i]) : 1;
        const double scale = w != 0 ? 1 / normaliser(root(w)) : 0;
        row_scales.set(i, scale), row_weights.set(i, w != 0 ? w / scale / scale : 0);
      });
    }
    ROLLED for (int l = 0; l < m - fitted; ++l) {
      for_indices(n, [&](int j) { columns[j].set(fitted + l, c[l * p.c.row_stride + j]); });
    }
#if !defined(KZ_GPU) && !KZ_COMPLEX
    if (source.has_plain_rows())
      transpose(source);
    else
#endif
      source.each_entry(0, fitted, Team::rank(), Team::size(), [&](int i, int j, Scalar a) {
        columns[j].set(i, scales_rows ? weighted(row_scales(i), a) : a);
      });
    Team::sync();
    auto column_peak = [&](int j, int first, int end) {
      if (first == 0 && end == m)
        return double(Team::sum(m, [&](auto at) { return peak(columns[j](at)); }).value);
      return sum_indices(end - first, [&](int i) { return peak(columns[j](first + i)); }).value;
    };
    double largest = 0;
    ROLLED for (int j = 0; j < n; ++j) {
      const double own = larger(damp, column_peak(j, 0, fitted));
      publish_entry(units, j, own);
      largest = larger(largest, is_finite(column_peak(j, fitted, m)) ? own : infinity());
    }
    const double common = normaliser(largest > 0 ? largest : 1);
    ROLLED for (int j = 0; j < n; ++j) {
      const double scale = units(j) > 0 ? normaliser(units(j)) : common;
      Team::each(m, [&](auto at) { columns[j].set(at, scale * columns[j](at)); });
      publish_entry(damping, j, scale * damp);
      publish_entry(units, j, smaller(scale / common, 0x1p1000));
    }
    ROLLED for (int i = fitted; i < m; ++i) {
      const double own = sum_indices(n, [&](int j) { return peak(columns[j](i)); }).value;
      const double scale = own > 0 ? normaliser(own) : 1;
      publish_entry(row_scales, i, scale), publish_entry(row_weights, i, double(own > 0));
      for_indices(n, [&](int j) { columns[j].set(i, scale * columns[j](i)); });
    }
    ROLLED for (int j = 0; j < n; ++j) {
      const double squares = Team::sum(m, [&](auto at) { return weigh(at, abs2(columns[j](at))); });
      publish_entry(norms, j, root(squares + abs2(damping(j))));
    }
    return largest > 0 ? largest : 1;
  }

#if !defined(KZ_GPU) && !KZ_COMPLEX
  INLINE void transpose(const Source& source) const {
    for (int i = 0; i < fitted; i += kLanes)
      for (int j = 0; j < n; j += kLanes) {
        Pack tile[kLanes];
        UNROLL for (int l = 0; l < kLanes; ++l) tile[l] =
            load_first(source.row(i + l) + j, i + l < fitted ? n - j : 0);
        transpose_tile(tile);
        UNROLL for (int l = 0; l < kLanes; ++l) if (j + l < n) columns[j + l].add(
            Full{i}, scales_rows ? weighted(row_scales(Full{i}), tile[l]) : tile[l]);
      }
  }
#endif

  // Leaves b and d in `out`, scaled as the rows are. Returns their largest entry.
  INLINE double load_targets(const Params& p, i64 chain, Vector<Scalar> out) const {
    const Input<Scalar> b{item<Scalar>(p.b, chain)};
    if (m > fitted) clear(out, m);
    Peak<double> largest = Team::sum(fitted, [&](auto at) {
      out.set(at, scales_rows ? weighted(row_scales(at), b(at)) : b(at));
      return peak(out(at));
    });
    Team::sync();
    if (m > fitted) {
      largest = largest + sum_indices(m - fitted, [&](int l) {
                  out.set(fitted + l, row_scales(fitted + l) * item<Scalar>(p.d, chain)[l]);
                  return peak(out(fitted + l));
                });
      Team::sync();
    }
    return largest.value;
  }

  // The weighted squares of a vector, without its rows for the constraints.
  INLINE double fitted_squares(Vector<Scalar> v) const {
    const int whole = m == fitted ? m : fitted / 16 * 16;  // up to here, by packs
    const double squares = Team::sum(whole, [&](auto at) { return weigh(at, abs2(v(at))); });
    if (whole == fitted) return squares;
    return squares +
           sum_indices(fitted - whole, [&](int i) { return weigh(whole + i, abs2(v(whole + i))); });
  }

  INLINE int rows_used() const {
    return scales_rows ? sum_indices(m, [&](int i) { return int(row_weights(i) != 0); }) : m;
  }

  template <class At, class V>
  INLINE V weigh(At at, V square) const {
    return scales_rows ? row_weights(at) * square : square;
  }
};
