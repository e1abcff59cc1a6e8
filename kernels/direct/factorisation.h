// The QR factorisation of one matrix, with its rank and the means to give x the least norm.
//
// The rank is judged on an equilibrated copy, so that neither the units of a column nor the weight
// of a row can hide a direction. That copy also says how the other columns depend on the `rank`
// columns of the basis, which defines the minimisers: they are the x with Y x = z, where z is the
// minimiser on the basis alone. The QR factorisation of Y^H, `dual`, picks the one nearest to x0.
#pragma once

#include "base/order.h"
#include "direct/columns.h"
#include "direct/householder.h"
#include "direct/judge.h"

template <class P>
struct Factorisation {
  using Array = typename P::Array;
  using Value = typename P::Value;

  struct Findings {
    int rank, steps;      // `steps` goes beyond the rank if there are bounds
    double inverse_norm;  // of the basis, in common units
    double condition;     // the same for unit columns
    double stiffness;     // the most by which rows were scaled apart to judge the rank
  };

  Householder<P> qr, dual;
  Vector<double> row_scales, column_scales, weights;
  Vector<double> determined;  // 1 for an unknown that the data determines, if the rank is not full
  int *basis, *row_exponents;
  Array scratch;
  Vector<Scalar> inverse_gram;  // in scaled unknowns, for error bars; NaN where x is not determined
  bool perturbed;
  double heavy;  // the weight of a constraint
  Uniform<Findings> findings;

  INLINE void allocate(const Params& p, Arena& arena, const ScaledColumns& a, bool perturb) {
    const int steps = smaller(a.height, a.n);
    qr.allocate(arena, a.height, a.n, true);
    dual.allocate(arena, a.n, steps, true);
    row_scales = {arena.take<double>(a.height)};
    column_scales = {arena.take<double>(padded(a.n))};
    weights = {arena.take<double>(padded(a.n))};
    determined = {arena.take<double>(a.n)};
    basis = arena.take<int>(steps), row_exponents = arena.take<int>(a.m);
    scratch = P::array(arena, a.n);
    inverse_gram = {p.standard_errors && !perturb ? arena.take<Scalar>(i64(a.n) * a.n) : nullptr};
    perturbed = perturb;
    // An active set could not see past more than 1 / kRounding. The perturbed weight differs, so
    // that the comparison shows how far the constraints yield.
    heavy = (P::kIsLast && !p.lo.data ? 1 / P::kRounding : 1) / P::kRounding;
    if (perturb) heavy *= 1 + 2 * kAgreement;
  }

  // Entry (i, j) of [A | b] as this factorisation sees it, before its row's weight.
  INLINE Value lifted(Scalar value, int i, int j) const {
    if (!P::kIsLast || !perturbed) return P::lift(value);
    const double noise = double(i64(hash(u64(i) << 32 | unsigned(j), 0))) * 0x1p-63;
    return P::lift(value) + P::lift(kPerturbation * noise * value);
  }
  INLINE auto row_factor(const ScaledColumns& a, int i) const {
    const double w = !a.scales_rows || i >= a.m ? 1 : i < a.fitted ? a.row_weights(i) : heavy;
    return w == 1 ? P::lift(w) : root(P::lift(w));
  }

  // Usually the first attempt shows full rank, and is all that is needed.
  SEPARATE void factor(const Params& p, const ScaledColumns& a) {
    Findings found{a.n, 0, 0, 0, 1};
    ROLLED for (bool ranked = a.height < a.n;; ranked = true) {
      if (inverse_gram.data) for_indices(a.n * a.n, [&](int k) { inverse_gram.set(k, Scalar{}); });
      if (ranked) find_basis(p, a, found);
      fill(a, false);
      // Pivoting in the caller's units keeps the error small in those. The basis goes first.
      // But that would spoil the elimination of constraints, unless there are digits to spare.
      auto priority = [&](int j) {
        return p.equalities && !P::kIsLast ? 1 : larger(abs2(1 / a.units(j)), 1e-150);
      };
      for_indices(a.n, [&](int j) { weights.set(j, ranked ? 0 : priority(j)); });
      if (ranked)
        for_indices(found.rank, [&](int k) { weights.set(basis[k], priority(basis[k])); });
      found.steps = qr.triangularise(0, weights, 0);
      const auto squares =
          found.steps == found.rank
              ? qr.inverse_squares(found.rank, a.units, a.norms, scratch, inverse_gram)
              : pair(kHuge, kHuge);
      found.inverse_norm = root(squares.first), found.condition = root(squares.second);
      if (!ranked && !has_full_rank(p, found.condition)) continue;
      if (p.lo.data && found.steps < a.n) {
        for_indices(a.n, [&](int j) { weights.set(j, priority(j)); });
        found.steps = qr.triangularise(found.steps, weights, 0);
      }
      break;
    }
    findings = found;
  }

  // The one rank decision. It leaves its QR factorisation in `qr`.
  SEPARATE Findings decide_rank(const Params& p, const ScaledColumns& a) const {
    const double stiffness = larger(equilibrate(a, p.weights.data), 1.0);
    fill(a, true);
    Team::each(a.n, [&](auto at) {
      const auto squares =
          qr.sum_rows(0, a.height, [&](int i) { return abs2(rounded(qr.table[i](at))); });
      weights.set(at, squares > 0 ? 1 / squares : 0 * squares);
    });
    Team::sync();
    return {qr.triangularise(0, weights, abs2(p.rcond)), 0, 0, 0, stiffness};
  }

  // After that, the last pivot that counted, for a unit column.
  INLINE double weakest_pivot(int rank) const {
    return rank ? size_of(rounded(qr.entry(rank - 1, rank - 1))) * root(weights(qr.order[rank - 1]))
                : 1;
  }

  // From c = Q^H b, and x0 in `x`, to the minimiser nearest to x0. Both are in common units.
  INLINE void solve(const ScaledColumns& a, Array c, Array x, Array z) const {
    const int rank = Findings(findings).rank;
    for_indices(rank, [&](int k) { scratch.set(k, c(k)); });
    qr.back_substitute(scratch, rank);
    for_indices(rank, [&](int k) { z.set(qr.order[k], scratch(k)); });
    if (rank == a.n) return for_indices(a.n, [&](int j) { x.set(j, a.units(j) * z(j)); });

    ROLLED for (int k = 0; k < rank; ++k) dual.reflect(x, k);
    ROLLED for (int k = 0; k < rank; ++k) {
      const Value known = sum_indices(k, [&](int l) { return conjugate(dual.entry(l, k)) * x(l); });
      publish_entry(x, k, quotient(z(basis[dual.order[k]]) - known, conjugate(dual.entry(k, k))));
    }
    ROLLED for (int k = rank - 1; k >= 0; --k) dual.reflect(x, k, true);
  }

 private:
  static constexpr int kZeroExponent = -1023;

  INLINE void fill(const ScaledColumns& a, bool equilibrated) const {
    clear(qr.table.start, a.height * qr.table.stride);
    ROLLED for (int i = 0; i < a.height; ++i) {
      const auto factor = equilibrated ? P::lift(1.0) : row_factor(a, i);
      ROLLED for (int j = Team::rank(); j < a.n; j += Team::size()) {
        const double scale = equilibrated ? row_scales(i) * column_scales(j) : 1;
        qr.table[i].set(j, factor * lifted(scale * a.entry(i, j), i, j));
      }
    }
    Team::sync();
  }

  // Of `row_exponents`, without those of zeros.
  INLINE int median_exponent(int rows) const {
    auto rows_above = [&](int level) {
      return sum_indices(rows, [&](int i) { return int(row_exponents[i] > level); });
    };
    const auto ends = sum_indices(rows, [&](int i) {
      const double own = row_exponents[i];
      return own > kZeroExponent ? pair(peak(2048 + own), peak(2048 - own))
                                 : pair(peak(0.0), peak(0.0));
    });
    const int half = rows_above(kZeroExponent) / 2;
    int low = 2048 - int(ends.second.value), high = int(ends.first.value) - 2048;
    ROLLED while (low < high) {  // for the least level with at most half of the rows above it
      const int middle = (low + high) >> 1;
      rows_above(middle) <= half ? high = middle : low = middle + 1;
    }
    return larger(high, kZeroExponent);
  }

  // Rows of less than the median weight get that weight: rank belongs to the rows that count at
  // all. Then rows above the median size are scaled down to it. Small rows are not scaled up,
  // because they may be rounding noise. Returns the ratio of the extreme factors.
  INLINE double equilibrate(const ScaledColumns& a, bool has_weights) const {
    for_indices(a.height, [&](int i) { row_scales.set(i, 1.0); });
    for_indices(a.n, [&](int j) { column_scales.set(j, 1.0); });
    auto size = [&](int i, int j) {
      return peak(row_scales(i) * column_scales(j) * a.entry(i, j));
    };
    auto scale_columns = [&] {
      for_indices(a.n, [&](int j) {
        Peak<double> largest{};
        ROLLED for (int i = 0; i < a.height; ++i) largest = largest + size(i, j);
        if (largest.value > 0) column_scales.set(j, column_scales(j) * normaliser(largest.value));
      });
    };
    if (has_weights) {
      for_indices(a.fitted, [&](int i) { row_exponents[i] = exponent_of(a.row_scales(i)); });
      const int median = median_exponent(a.fitted);
      for_indices(a.m, [&](int i) {
        const bool counts = i < a.fitted && row_exponents[i] > kZeroExponent;
        row_scales.set(i, power_of_two(counts ? clamp(median - row_exponents[i], 0, 500) : 0));
      });
      scale_columns();
    }
    ROLLED for (int round = 0; round < kEquilibrations; ++round) {
      for_indices(a.m, [&](int i) {
        Peak<double> largest{};
        ROLLED for (int j = 0; j < a.n; ++j) largest = largest + size(i, j);
        row_exponents[i] = exponent_of(largest.value);
      });
      const int median = median_exponent(a.m);
      const int changed = sum_indices(a.m, [&](int i) {
        row_scales.set(i, row_scales(i) * power_of_two(clamp(median - row_exponents[i], -1000, 0)));
        return int(row_exponents[i] > median);
      });
      Team::sync();
      if (!changed) break;
      scale_columns();
    }
    const auto ends = sum_indices(
        a.height, [&](int i) { return pair(peak(1 / row_scales(i)), peak(row_scales(i))); });
    return ends.first.value * ends.second.value;
  }

  // An unknown is determined if it is in the basis, and no other column depends on it. `qr` holds
  // Y.
  INLINE void mark_undetermined(const Params& p, const ScaledColumns& a, int rank,
                                double weakest) const {
    const double noise = null_vector_noise(p.rcond, rank / weakest);
    for_indices(a.n, [&](int j) { determined.set(j, 0.0); });
    for_indices(rank, [&](int k) {
      bool is_alone = true;
      ROLLED for (int j = 0; j < a.n; ++j) is_alone &=
          j == basis[k] || size_of(rounded(qr.table[k](j))) <= noise;
      determined.set(basis[k], double(is_alone));
    });
    for_indices(inverse_gram.data ? a.n * a.n : 0, [&](int k) {
      if (determined(k / a.n) * determined(k % a.n) == 0)
        inverse_gram.set(k, scalar(not_a_number()));
    });
  }

  INLINE void find_basis(const Params& p, const ScaledColumns& a, Findings& found) {
    found = decide_rank(p, a);
    const int rank = found.rank;
    for_indices(rank, [&](int k) { basis[k] = qr.order[k]; });
    if (rank == a.n) return;

    const double weakest = weakest_pivot(rank);
    // Y = R^-1 times the first rows, in place.
    ROLLED for (int k = rank - 1; k >= 0; --k) {
      for_indices(rank - k, [&](int l) { scratch.set(k + l, qr.entry(k, k + l)); });
      const Value scale = quotient(P::lift(scalar(1)), scratch(k));
      Team::each(a.n, [&](auto at) {
        const auto known =
            qr.sum_rows(k + 1, rank, [&](int l) { return scratch(l) * qr.table[l](at); });
        qr.table[k].set(at, scale * (qr.table[k](at) - known));
      });
      Team::sync();
      for_indices(rank, [&](int l) { qr.table[k].set(basis[l], P::lift(scalar(l == k))); });
    }
    if (inverse_gram.data || p.determined) mark_undetermined(p, a, rank, weakest);
    clear(dual.table.start, a.n * dual.table.stride);
    for_indices(a.n, [&](int j) {
      ROLLED for (int k = 0; k < rank; ++k) {
        const double scale = column_scales(basis[k]) / column_scales(j) / a.units(j);
        dual.table[j].set(k, scale * conjugate(qr.table[k](j)));
      }
    });
    for_indices(a.n, [&](int k) { weights.set(k, 1.0); });
    if (dual.triangularise(0, weights, 0) < rank) found.rank = 0, found.stiffness = kHuge;
  }
};
