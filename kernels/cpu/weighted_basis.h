// The normal equations in an orthonormal basis U = A V of full rank, for chains with gaps or
// weights of their own. Each entry of U^H W U is a product of a fixed vector with the weights.
#pragma once

#include "cpu/panels.h"

class WeightedBasis {
  using Mask = decltype(Pack{} < Pack{});

 public:
  struct Fit {
    Pack squares;                            // of the fitted part of b
    Pack trace, inverse_squares;             // of the Gram matrix, and of the inverse of its factor
    Pack length_squared, condition_squared;  // the same in x, and for unit columns
  };

  INLINE WeightedBasis(const Params& p, Arena& arena, int packs)
      : known(p.decomposition),
        m(int(p.m)),
        n(p.takes_weights ? int(p.n) : 0),
        pairs(n * (n + 1) / 2),
        table(arena.take<double>(i64(pairs + n) * m)),
        strip_sums(arena.take<double>(i64(pairs + n) * (m / (kStripRows / 2) + 1))),
        sums(arena, pairs + n, packs),
        spread(arena, n * n, packs),
        inverse(arena.take<Pack>(n * n)),
        fit(arena.take<Pack>(n)) {}

  INLINE bool is_possible() const { return n > 0; }
  INLINE void clear() { sums.clear(pairs + n), complete_strips = 0, is_begun = false; }

  // Strips come in order. Until one `differs` from all ones, no chain has needed these sums.
  INLINE void add_rows(Panel weights, int row, int rows, bool differs) {
    if (!differs && !is_begun) return void(++complete_strips);
    if (!has_table) fill_table();
    if (!is_begun) add_complete_strips();
    add_product(sums, table + row, m, pairs + n, weights, rows);
  }

  INLINE Pack squared_norm(int j, int t) const { return sums[pairs + j][t]; }
  INLINE Pack covariance(int i, int j, int t) const {
    Pack sum{};
    for (int l = 0; l < n; ++l) sum += spread[i * n + l][t] * spread[j * n + l][t];
    return sum;
  }

  // Turns c into y in the `chosen` lanes of pack t. W is the inverse of the Cholesky factor.
  OUTLINE Fit solve(int t, Panel c, Mask chosen) const {
    Fit found{};
    for (int i = 0; i < n; ++i) {
      // Row i of the factor is W times the start of column i, and waits in `fit`.
      const int column = i * (i + 1) / 2;
      Pack pivot = sums[column + i][t];
      found.trace += pivot;
      for (int j = 0; j < i; ++j) {
        Pack sum{};
        for (int l = 0; l <= j; ++l) sum += inverse[j * n + l] * sums[column + l][t];
        fit[j] = sum, pivot -= sum * sum;
      }
      const Pack scale = inverse[i * n + i] = 1 / root(pivot);
      found.inverse_squares += scale * scale;
      for (int l = 0; l < i; ++l) {
        Pack sum{};
        for (int j = l; j < i; ++j) sum -= fit[j] * inverse[j * n + l];
        found.inverse_squares += abs2(inverse[i * n + l] = scale * sum);
      }
    }
    for (int i = 0; i < n; ++i) {
      Pack sum{};
      for (int l = 0; l <= i; ++l) sum += inverse[i * n + l] * c[l][t];
      fit[i] = sum, found.squares += sum * sum;
    }
    for (int l = 0; l < n; ++l) {
      Pack sum{};
      for (int i = l; i < n; ++i) sum += inverse[i * n + l] * fit[i];
      c[l][t] = chosen ? sum : c[l][t];
    }
    for (int j = 0; j < n; ++j) {  // V W^H, whose square is the covariance
      Pack variance{};
      for (int i = 0; i < n; ++i) {
        Pack sum{};
        for (int l = 0; l <= i; ++l) sum += known.directions[j * n + l] * inverse[i * n + l];
        variance += abs2(spread[j * n + i][t] = sum);
      }
      found.length_squared += variance, found.condition_squared += variance * squared_norm(j, t);
    }
    return found;
  }

 private:
  // The products of each two columns of U, and then the squares of each column of A.
  SEPARATE void fill_table() {
    double* row = table;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j, row += m)
        for (int l = 0; l < m; ++l)
          row[l] = known.basis[i64(i) * m + l] * known.basis[i64(j) * m + l];
    for (int j = 0; j < n; ++j, row += m)
      for (int l = 0; l < m; ++l) row[l] = abs2(known.matrix[i64(l) * n + j]);
    constexpr int kStrip = kStripRows / 2;
    for (int r = 0; r < pairs + n; ++r) {
      double total = 0;
      for (int first = 0; first <= m; first += kStrip) {
        strip_sums[first / kStrip * (pairs + n) + r] = total;
        double sum = 0;
        for (int l = first; l < smaller(first + kStrip, m); ++l) sum += table[i64(r) * m + l];
        total += sum;
      }
    }
    has_table = true;
  }

  INLINE void add_complete_strips() {
    for (int r = 0; r < pairs + n; ++r)
      for (int t = 0; t < sums.packs; ++t)
        sums[r][t] += strip_sums[complete_strips * (pairs + n) + r];
    is_begun = true;
  }

  const Decomposition& known;
  const int m, n, pairs;
  double *const table, *const strip_sums;  // the second has the table's sums up to each strip
  const Panel sums, spread;
  Pack *const inverse, *const fit;
  int complete_strips = 0;
  bool has_table = false, is_begun = false;
};
