// The Gram route for a sparse real A whose Gram matrix is banded once its columns are put at
// p.places. It works in double, with one system in each lane or thread.
//
// Lanes offers Value and Vector, kSystems, vector(arena, length), starts(operand, first, count),
// any(mask), count(mask, systems), each(systems, f) and lane(value, k).
#pragma once

#include "base/workspace.h"
#include "direct/band_factor.h"
#include "direct/outcome.h"

template <class Lanes, template <class> class Precision>
class BandedSolver {
  using P = Precision<Lanes>;
  using V = typename Lanes::Value;
  using Vector = typename Lanes::Vector;
  using Mask = decltype(V{} < V{});
  using Sum = Twofold<V>;

 public:
  INLINE BandedSolver(const Params& p, Arena& arena) : p(p), m(p.m), n(p.n), factor(p, arena) {
    auto take = [&](i64 length) { return Lanes::vector(arena, length); };
    b = take(m), weights = take(m), values = take(p.one_matrix ? 0 : p.stored);
    x = take(n), high = take(n), low = take(n);
  }

  static constexpr int systems() { return Lanes::kSystems; }

  // Returns how many did not converge.
  INLINE int solve(i64 first, int count) {
    const Mask has_input = load(first, count);
    form_gram();
    known = factor.factorise(p);
    accepted = V{} < V{}, passes = 1;
    refine(p, *this, Mask(known.is_usable & has_input));
    return report(first, count);
  }

  static INLINE bool any(Mask mask) { return Lanes::any(mask); }

  INLINE Estimate<V> correct(int round, Mask open) {
    const V r_squares = measure().all, fit_squares = factor.solve(high, low);
    const V r_norm = root(r_squares), fit_norm = root(fit_squares);
    V x_squares{}, terms{};
    ROLLED for (int j = 0; j < n; ++j) {
      x[j] = open ? x[j] + high[j] : x[j];
      x_squares += abs2(x[j]), terms += factor.diagonal[j] * abs2(x[j]);
    }
    ++passes, size = root(terms) + root(b_squares);
    const V of_residual = kEps * (r_norm + kEps * n * size);
    const V in_fit = known.error_in_fit(fit_norm, of_residual, kEps * m * of_residual);
    // The residual after the step is known, unless the difference of the squares cancels.
    const V left = r_squares - fit_squares;
    const Mask is_known = left > 4 * (known.contraction + kEps * m) * fit_squares;
    const Mask has_size = square_in_range(x_squares, p.single) | is_empty;
    const Mask holds = has_size & (is_known | is_rounding(p, r_norm, size));
    const V r_after = is_known ? root(left) : r_norm;
    return {known.inverse_norm * in_fit,       root(x_squares), in_fit, r_after, size, holds,
            aimed_error(p, round, m, n, false)};
  }

  INLINE Mask settle(int, Mask open, Mask accurate, const Estimate<V>& estimate) {
    error = accurate ? relative_error(p, estimate.in_x, estimate.x_norm) : error;
    accepted = accepted | accurate;
    return open & !accurate;
  }

 private:
  struct Squares {
    V data, all;  // of the residual: in the caller's rows, and with the penalty too
  };

  INLINE V entry(i64 k, V weight) const {
    return weight > 0 ? (p.one_matrix ? shared_values[k] + V{} : V(values[k])) : V{};
  }
  INLINE int place(i64 k) const { return p.places[p.a.columns[k]]; }

  // Spare lanes repeat the last chain. Returns where b and x0 are usable.
  INLINE Mask load(i64 first, int count) {
    auto stage = [&](Vector to, const Operand& from, i64 length) {
      const auto starts = Lanes::starts(from, first, count);
      ROLLED for (i64 k = 0; k < length; ++k) to[k] = starts.at(k);
    };
    shared_values = item<double>(p.a.values, first);
    if (!p.one_matrix) stage(values, p.a.values, p.stored);
    if (p.weights.data) stage(weights, p.weights, m);
    stage(b, p.b, m);
    ridge = p.damp.data ? abs2(Lanes::starts(p.damp, first, count).at(0)) : V{};
    V sizes{}, of_x0{};
    b_squares = V{};
    ROLLED for (int i = 0; i < m; ++i) {
      if (!p.weights.data) weights[i] = 1 + V{};
      b[i] = weights[i] > 0 ? b[i] : V{};
      b_squares += weights[i] * abs2(b[i]), sizes += larger(b[i], -b[i]);
    }
    if (p.x0.data) stage(x, p.x0, n);
    ROLLED for (int j = 0; j < n; ++j) of_x0 += p.x0.data ? 0 * x[j] : V{}, x[j] = V{};
    is_empty = sizes == 0;
    return (square_in_range(b_squares) | is_empty) & (of_x0 == 0);
  }

  INLINE void form_gram() {
    factor.clear(ridge);
    ROLLED for (int i = 0; i < m; ++i) {
      const i64 begin = p.a.starts[i], end = p.a.starts[i + 1];
      const V weight = weights[i];
      ROLLED for (i64 k = begin; k < end; ++k) {
        const auto weighted = P::lift(weight) * P::lift(entry(k, weight));
        ROLLED for (i64 e = begin; e <= k; ++e)
            factor.add(place(k), place(e), weighted * P::lift(entry(e, weight)));
      }
    }
  }

  // Leaves the gradient in `high` and `low`.
  INLINE Squares measure() {
    Squares squares{};
    ROLLED for (int j = 0; j < n; ++j) {
      const Sum pull = exact_product(-ridge, V(x[j]));
      high[j] = pull.hi, low[j] = pull.lo, squares.all -= pull.hi * x[j];
    }
    ROLLED for (int i = 0; i < m; ++i) {
      const i64 begin = p.a.starts[i], end = p.a.starts[i + 1];
      const V weight = weights[i];
      Sum sum{b[i], V{}};
      ROLLED for (i64 k = begin; k < end; ++k) {
        sum = sum - exact_product(entry(k, weight), V(x[place(k)]));
      }
      const V r = sum.hi + sum.lo, weighted = weight * r;
      squares.all += weighted * r, squares.data += i < p.data_rows ? weighted * r : V{};
      ROLLED for (i64 k = begin; k < end; ++k) {
        const int j = place(k);
        sum = Sum{high[j], low[j]} + exact_product(entry(k, weight), weighted);
        high[j] = sum.hi, low[j] = sum.lo;
      }
    }
    return squares;
  }

  INLINE Mask is_within_bounds(i64 first, int count) const {
    Mask inside = V{} == V{};
    if (!p.lo.data) return inside;
    const auto lo = Lanes::starts(p.lo, first, count), hi = Lanes::starts(p.hi, first, count);
    ROLLED for (int j = 0; j < n; ++j) {
      const V value = x[p.places[j]];
      inside = inside & (lo.at(j) <= value) & (value <= hi.at(j));
    }
    return inside;
  }

  INLINE int report(i64 first, int count) {
    ROLLED for (int j = 0; j < n; ++j) x[j] = as_answer(p, V(x[j]));
    accepted = accepted & is_within_bounds(first, count);
    const Squares squares = measure();
    V gradient{};
    ROLLED for (int j = 0; j < n; ++j) gradient += abs2(high[j] + low[j]) / factor.diagonal[j];
    const V b_norm = is_empty ? 1 + V{} : root(b_squares), residual = root(squares.data) / b_norm;
    const V atol = p.atols.data ? Lanes::starts(p.atols, first, count).at(0) : p.atol + V{};
    // An accurate x is off the exact minimiser by its rounding, and by its error in each column.
    const V objective = root(squares.all) / b_norm, terms = size / b_norm;
    const V least = objective - error * terms, most = m <= n ? V{} : objective;
    const Verdict<Mask> verdict =
        judge(p, accepted,
              Misfit<V>{objective, root(gradient / n) / b_norm, least, most, terms, atol / b_norm});
    const V status = status_of<V>(verdict);
    Lanes::each(count, [&](int k) {
      const int own = int(Lanes::lane(status, k));
      if (own == kHandedOn) return Outcome::handed_on(1).report(p, first + k);
      double* const out = static_cast<double*>(p.x) + (first + k) * n;
      ROLLED for (int j = 0; j < n; ++j) out[j] = Lanes::lane(V(x[p.places[j]]), k);
      Outcome{own,
              n,
              passes + 1,
              Lanes::lane(residual, k),
              Lanes::lane(known.condition, k),
              Lanes::lane(error, k)}
          .report(p, first + k);
    });
    return count - Lanes::count(verdict.converged, count);
  }

  const Params& p;
  const int m, n;
  const BandFactor<Lanes, P> factor;
  Vector b, weights, values, x, high, low;
  const double* shared_values;
  Conditioning<V> known;
  V ridge, b_squares, size{}, error{};
  Mask is_empty, accepted;
  int passes;
};
