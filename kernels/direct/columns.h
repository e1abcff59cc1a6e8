// A chain's matrix [A; damp I], by columns, each scaled by a power of two to a largest entry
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

struct ScaledColumns {
  int m, n, height;
  int fitted;                     // the rows before the constraints
  Table<Vector<Scalar>> columns;  // of A
  Vector<double> damping, norms, units;
  Vector<double> row_scales, row_weights;
  bool scales_rows;

  INLINE void allocate(const Params& p, Arena& arena) {
    m = int(p.m), n = int(p.n), height = p.damp.data ? m + n : m;
    fitted = m - int(p.constraints), scales_rows = p.weights.data || p.constraints;
    row_scales = {arena.take<double>(scales_rows * padded(m))};
    row_weights = {arena.take<double>(scales_rows * padded(m))};
    columns = {{arena.take<Scalar>(n * padded(m))}, int(padded(m))};
    damping = {arena.take<double>(padded(n))};
    norms = {arena.take<double>(padded(n))};
    units = {arena.take<double>(padded(n))};
  }

  INLINE Scalar entry(int i, int j) const {
    return i < m ? columns[j](i) : scalar(i - m == j ? damping(j) : 0);
  }

  // Returns the largest entry of all, which is infinite if one is NaN.
  INLINE double load(const Source& source, double damp, const Scalar* weights) const {
    clear(columns.start, n * columns.stride);
    if (scales_rows) {
      for_indices(int(padded(m)), [&](int i) {
        const double w = i >= m ? 0 : weights && i < fitted ? real_part(weights[i]) : 1;
        const double scale = w != 0 ? 1 / normaliser(root(w)) : 0;
        row_scales.set(i, scale), row_weights.set(i, w != 0 ? w / scale / scale : 0);
      });
    }
    source.each_entry(0, m, Team::rank(), Team::size(), [&](int i, int j, Scalar a) {
      columns[j].set(i, scales_rows ? weighted(row_scales(i), a) : a);
    });
    Team::sync();
    auto column_peak = [&](int j, int first, int end) {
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
      publish_entry(row_scales, i, scale);
      for_indices(n, [&](int j) { columns[j].set(i, scale * columns[j](i)); });
    }
    ROLLED for (int j = 0; j < n; ++j) {
      const double squares = Team::sum(m, [&](auto at) { return weigh(at, abs2(columns[j](at))); });
      publish_entry(norms, j, root(squares + abs2(damping(j))));
    }
    return largest > 0 ? largest : 1;
  }

  template <class At, class V>
  INLINE V weigh(At at, V square) const {
    return scales_rows ? row_weights(at) * square : square;
  }
};
