// The Gram route for a sparse real A whose Gram matrix is banded once its columns are put at
// p.places. It works in double, with one system in each lane or thread.
//
// G = L D L^T keeps the band, and so does the part of G^-1 that its diagonal needs (Takahashi,
// Fagan and Chin). That gives the same measure of condition as the dense route, and the same
// certificate.
//
// Lanes offers Value and Vector, kSystems, vector(arena, length), starts(operand, first, count),
// any(mask), count(mask, systems), each(systems, f) and lane(value, k).
#pragma once

#include "base/workspace.h"
#include "direct/certificate.h"
#include "direct/outcome.h"

template <class Lanes>
class BandedSolver {
  using V = typename Lanes::Value;
  using Vector = typename Lanes::Vector;
  using Mask = decltype(V{} < V{});
  using Sum = Twofold<V>;

 public:
  INLINE BandedSolver(const Params& p, Arena& arena) : p(p), m(p.m), n(p.n), band(p.band) {
    ROLLED while (window < band) window *= 2;
    auto take = [&](i64 length) { return Lanes::vector(arena, length); };
    factor = take(p.n * band), inverse = take(i64(window) * band);
    b = take(m), weights = take(m), values = take(p.one_matrix ? 0 : p.stored);
    diagonal = take(n), x = take(n), high = take(n), low = take(n);
  }

  static constexpr int systems() { return Lanes::kSystems; }

  // Returns how many did not converge.
  INLINE int solve(i64 first, int count) {
    const Mask has_input = load(first, count);
    form_gram();
    const Conditioning<V> known = factorise();
    Mask pending = known.is_usable & has_input, accepted = V{} < V{};
    int passes = 1;
    for (int round = 0; round <= kLastRound && Lanes::any(pending); ++round, ++passes) {
      const Squares before = measure();
      const V fit_norm = root(solve_in_place());
      V x_squares{}, size{};
      ROLLED for (int j = 0; j < n; ++j) {
        x[j] = pending ? x[j] + high[j] : x[j];
        x_squares += abs2(x[j]), size += diagonal[j] * abs2(x[j]);
      }
      const V of_residual = kEps * (root(before.all) + kEps * n * root(size));
      const V error =
          known.inverse_norm * known.error_in_fit(fit_norm, of_residual, kEps * m * of_residual);
      const Mask ends = error <= error_limit(p, round, m, n, false) * root(x_squares);
      const Mask in_range = (x_squares > least_square()) & (x_squares < 1 / least_square());
      accepted = accepted | (pending & ends & (in_range | is_empty));
      pending = pending & !ends;
    }
    return report(first, count, accepted, known, passes);
  }

 private:
  struct Squares {
    V data, all;  // of the residual: in the caller's rows, and with the penalty too
  };

  INLINE double least_square() const { return 1 / kLargestSquare.of(p.single); }
  INLINE V entry(i64 k, V weight) const {
    return weight > 0 ? (p.one_matrix ? shared_values[k] + V{} : V(values[k])) : V{};
  }
  INLINE int place(i64 k) const { return p.places[p.a.columns[k]]; }
  INLINE int width(int j) const { return smaller(band, n - j); }
  INLINE Vector column(int j) const { return factor + i64(j) * band; }
  INLINE Vector of_inverse(int j) const { return inverse + i64(j & (window - 1)) * band; }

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
    ROLLED for (i64 k = 0; k < p.n * band; ++k) factor[k] = V{};
    ROLLED for (int i = 0; i < m; ++i) {
      const i64 begin = p.a.starts[i], end = p.a.starts[i + 1];
      const V weight = weights[i];
      ROLLED for (i64 k = begin; k < end; ++k) {
        const V weighted = weight * entry(k, weight);
        const int own = place(k);
        ROLLED for (i64 e = begin; e <= k; ++e) {
          const int other = place(e), top = smaller(own, other);
          column(top)[own + other - 2 * top] += weighted * entry(e, weight);
        }
      }
    }
    ROLLED for (int j = 0; j < n; ++j) diagonal[j] = column(j)[0] += ridge;
  }

  // Leaves 1 / D and L in place of G.
  INLINE Conditioning<V> factorise() {
    Mask is_positive = V{} == V{};
    ROLLED for (int j = 0; j < n; ++j) {
      const Vector own = column(j);
      const V reciprocal = 1 / own[0];
      const int count = width(j);
      is_positive = is_positive & (reciprocal > 0) & square_in_range(V(diagonal[j]));
      ROLLED for (int d = 1; d < count; ++d) {
        const V multiplier = own[d] * reciprocal;
        const Vector later = column(j + d);
        ROLLED for (int e = d; e < count; ++e) later[e - d] -= multiplier * own[e];
        own[d] = multiplier;
      }
      own[0] = reciprocal;
    }
    V trace{}, for_unit_columns{}, weakest{};
    ROLLED for (int j = n - 1; j >= 0; --j) {
      const Vector own = column(j), z = of_inverse(j);
      const int count = width(j);
      V middle = own[0];
      ROLLED for (int d = 1; d < count; ++d) {
        V sum{};
        ROLLED for (int e = 1; e < d; ++e) sum -= own[e] * of_inverse(j + e)[d - e];
        ROLLED for (int e = d; e < count; ++e) sum -= own[e] * of_inverse(j + d)[e - d];
        z[d] = sum, middle -= own[d] * sum;
      }
      z[0] = middle, trace += middle, for_unit_columns += middle * diagonal[j];
      weakest = larger(weakest, middle * diagonal[j]);
    }
    // The sums in G are short. And no pivot of any QR is below the weakest column's, which for a
    // long band says far more about the rank than the sum over all columns does.
    const V contraction = for_unit_columns * (kEps * (1 + p.longest_column / kRowsPerRounding));
    return {root(trace), root(for_unit_columns), contraction,
            Mask(is_positive & (contraction < kContraction) & (weakest * abs2(p.rcond) < 1))};
  }

  // Leaves the gradient in `high`.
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
    ROLLED for (int j = 0; j < n; ++j) high[j] += low[j];
    return squares;
  }

  // From g to G^-1 g, in `high`. Returns their product.
  INLINE V solve_in_place() {
    V squares{};
    ROLLED for (int j = 0; j < n; ++j) {
      const Vector own = column(j);
      const V known = high[j];
      ROLLED for (int d = 1; d < width(j); ++d) high[j + d] -= own[d] * known;
      high[j] = known * own[0], squares += known * high[j];
    }
    ROLLED for (int j = n - 1; j >= 0; --j) {
      V sum = high[j];
      ROLLED for (int d = width(j) - 1; d > 0; --d) sum -= column(j)[d] * high[j + d];
      high[j] = sum;
    }
    return squares;
  }

  INLINE int report(i64 first, int count, Mask accepted, const Conditioning<V>& known, int passes) {
    ROLLED for (int j = 0; j < n; ++j) x[j] = as_answer(p, V(x[j]));
    const Squares squares = measure();
    V gradient{};
    ROLLED for (int j = 0; j < n; ++j) gradient += abs2(high[j]) / diagonal[j];
    const V b_norm = is_empty ? 1 + V{} : root(b_squares), residual = root(squares.data) / b_norm;
    const V atol = p.atols.data ? Lanes::starts(p.atols, first, count).at(0) : p.atol + V{};
    const Mask meets =
        meets_tolerance(p, root(squares.all) / b_norm, root(gradient / n) / b_norm, atol / b_norm);
    Lanes::each(count, [&](int k) {
      if (!Lanes::lane(accepted, k)) return Outcome::handed_on(1).report(p, first + k);
      double* const out = static_cast<double*>(p.x) + (first + k) * n;
      ROLLED for (int j = 0; j < n; ++j) out[j] = Lanes::lane(V(x[p.places[j]]), k);
      Outcome{Lanes::lane(meets, k) ? kConverged : kStalled, n, passes + 1,
              Lanes::lane(residual, k), Lanes::lane(known.condition, k)}
          .report(p, first + k);
    });
    return count - Lanes::count(accepted & meets, count);
  }

  const Params& p;
  const int m, n, band;
  int window = 1;  // rows of the inverse that are kept
  Vector factor, inverse, b, weights, values, diagonal, x, high, low;
  const double* shared_values;
  V ridge, b_squares;
  Mask is_empty;
};
