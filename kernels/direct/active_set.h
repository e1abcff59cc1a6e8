// Bounds, by the active set of Lawson and Hanson, as Stark and Parker extend it to boxes.
//
// It works on a copy of the factorisation's triangle, in scaled unknowns. The free columns are the
// steps of a second QR factorisation, which is updated as they come and go. `c` is the residual in
// that one's coordinates, so its first `count` entries are what the free columns can still remove.
#pragma once

#include "direct/factorisation.h"

// What an error bound needs to know about a solution; see orthogonal.h.
struct Sensitivity {
  double inverse_norm, condition;  // of the columns that were solved for
  double size, residual;           // |b| + the sum of |column| |y_j|; |b - A y|
  double undecided;                // how far x could move if a fixed column is wrongly fixed
  int count;                       // of the free columns
  bool is_unique;                  // every fixed column is pressed against its bound
};

template <class P>
struct ActiveSet {
  using Array = typename P::Array;
  using Value = typename P::Value;

  Householder<P> qr;
  Array c, step;
  Vector<double> lo, hi, gradient;

  INLINE void allocate(Arena& arena, const ScaledColumns& a, bool bounded) {
    const int n = bounded * a.n;
    qr.allocate(arena, smaller(a.height, n), n, false);
    c = P::array(arena, n), step = P::array(arena, n);
    lo = {arena.take<double>(n)}, hi = {arena.take<double>(n)};
    gradient = {arena.take<double>(padded(n))};
  }

  // `rhs` is Q^H b, and `unreachable` the norm of what lies beyond the triangle's rows. `noise` is
  // the backward error. lo and hi are set already. Starts from the feasible point nearest to y, and
  // leaves the minimiser there.
  SEPARATE Sensitivity minimise(const ScaledColumns& a, const Factorisation<P>& full, Array rhs,
                                double b_norm, double unreachable, double noise, Array y) const {
    const typename Factorisation<P>::Findings found = full.findings;
    start(full.qr.table, found.steps, rhs, y);
    const double rounding = smaller(kRankRoundings * root(double(a.n)) * kEps / found.stiffness,
                                    kBelowWeakest / found.condition);
    const double dependent = larger(rounding, kDependentNoise * noise);
    Sensitivity result{};
    auto is_independent = [&](int j) { return qr.remaining(j) > abs2(dependent * a.norms(j)); };
    // The gain in the direction that column j may move, and the rounding error in that.
    auto inward = [&](int j) {
      const double value = rounded(y(j)), g = gradient(j);
      return larger(value < hi(j) ? g : -kHuge, value > lo(j) ? -g : -kHuge);
    };
    auto doubt = [&](int j, double growth) {
      return noise * (growth * a.norms(j) * (result.residual + noise * result.size) +
                      root(qr.remaining(j)) * result.size);
    };

    int count = 0;
    ROLLED for (int changes = 0;; ++changes) {
      const double reach =
          sum_indices(a.n, [&](int j) { return a.norms(j) * size_of(rounded(y(j))); });
      result.size = larger(result.size, b_norm + reach);
      result.residual = root(abs2(unreachable) + measure(count));
      const Best best = sum_indices(a.n, [&](int j) {
        const double g = inward(j);
        const bool enters = g > 0 && is_independent(j) && g > doubt(j, 1);
        return Best{enters ? abs2(g / a.norms(j)) : 0, j};
      });
      if (!(best.score > 0)) break;
      if (changes > kChangesPerColumn * a.n) return {0, 0, 0, 0, kHuge};
      eliminate(count++, int(best.index), qr.height);
      count = descend(count, y);
    }

    const auto squares = qr.inverse_squares(count, a.units, a.norms, step);
    result.inverse_norm = root(squares.first), result.condition = root(squares.second);
    for_indices(count, [&](int k) { qr.remaining.set(qr.order[k], -1.0); });
    // Heavy rows can make a column look dependent that is not.
    const bool may_hide = dependent > rounding && count < found.rank;
    result.undecided = sum_indices(a.n, [&](int j) {
      if (qr.remaining(j) < 0 || a.norms(j) == 0 || lo(j) == hi(j)) return 0.0;
      if (!is_independent(j)) return may_hide ? kHuge : 0.0;
      const double gain = inward(j) + doubt(j, 1 + result.condition);
      if (gain <= 0) return 0.0;
      return gain / qr.remaining(j) * (a.units(j) + result.inverse_norm * a.norms(j));
    });
    result.count = count;
    result.is_unique = !sum_indices(a.n, [&](int j) {
      const bool is_settled = qr.remaining(j) < 0 || lo(j) == hi(j);
      return int(!is_settled && !(inward(j) + doubt(j, 1 + result.condition) < 0));
    });
    return result;
  }

 private:
  // With no column free.
  INLINE void start(Table<Array> triangle, int rows, Array rhs, Array y) const {
    for_indices(qr.width, [&](int j) { y.set(j, P::lift(clamp(rounded(y(j)), lo(j), hi(j)))); });
    clear(c, qr.height);
    ROLLED for (int i = 0; i < qr.height; ++i) {
      Team::each(qr.width, [&](auto at) {
        qr.table[i].set(at, i < rows ? triangle[i](at) : decltype(triangle[i](at)){});
      });
    }
    for_indices(rows, [&](int i) { c.set(i, rhs(i)); });
    ROLLED for (int j = 0; j < qr.width; ++j) {
      if (rounded(y(j)) != 0)
        for_indices(rows, [&](int i) { c.set(i, c(i) - y(j) * triangle[i](j)); });
    }
  }

  INLINE void eliminate(int k, int column, int end) const {
    qr.eliminate(k, column, end);
    qr.reflect(c, k);
  }

  // Each column's gradient, and its squared distance from the free ones. Returns |c|^2.
  INLINE double measure(int count) const {
    Team::each(qr.width, [&](auto at) {
      const auto sums = qr.sum_rows(count, qr.height, [&](int i) {
        const auto entry = qr.table[i](at);
        return pair(c(i) * entry, abs2(rounded(entry)));
      });
      gradient.set(at, rounded(sums.first)), qr.remaining.set(at, sums.second);
    });
    Team::sync();
    return Team::sum(qr.height, [&](auto at) { return abs2(rounded(c(at))); });
  }

  // Moves towards the minimiser on the free columns, and fixes each that meets a bound on the way.
  // Returns how many are still free.
  INLINE int descend(int count, Array y) const {
    ROLLED for (;;) {
      for_indices(count, [&](int k) { step.set(k, c(k)); });
      qr.back_substitute(step, count);
      auto bound = [&](int k) { return P::lift((rounded(step(k)) > 0 ? hi : lo)(qr.order[k])); };
      auto room = [&](int k) { return bound(k) - y(qr.order[k]); };
      // The score is the reciprocal of the share of the step that fits.
      const Best first = sum_indices(count, [&](int k) {
        const double length = rounded(step(k)), fits = rounded(room(k));
        const bool blocked = length > 0 ? length > fits : length < 0 && length < fits;
        return Best{!blocked ? 0 : fits * length > 0 ? length / fits : kHuge, k};
      });
      const int stop = first.score > 0 ? int(first.index) : -1;
      const Value one = P::lift(1.0);
      const Value share = stop < 0              ? one
                          : first.score < kHuge ? quotient(room(stop), step(stop))
                                                : Value{};
      Team::sync();
      for_indices(count, [&](int k) {
        const int j = qr.order[k];
        y.set(j, k == stop ? bound(k) : y(j) + share * step(k));
        c.set(k, (one - share) * c(k));
      });
      if (stop < 0) return count;
      --count;
      ROLLED for (int k = stop; k < count; ++k) eliminate(k, qr.order[k + 1], k + 2);
    }
  }
};
