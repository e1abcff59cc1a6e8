// G = L D L^T for a banded Gram matrix, in double or in pairs of doubles. The second has so many
// digits that squaring the condition number loses nothing that a QR in double would keep.
//
// The factor keeps the band, and so does the part of G^-1 that its diagonal needs (Takahashi, Fagan
// and Chin). That gives the same measure of condition as the dense route.
#pragma once

#include "direct/extended.h"
#include "direct/refinement.h"

template <class Lanes>
struct BandInDouble {
  using V = typename Lanes::Value;
  using Number = V;
  static constexpr double kRounding = Limits<double>::eps;

  struct Numbers {
    typename Lanes::Vector values;

    INLINE V operator()(i64 k) const { return values[k]; }
    INLINE void set(i64 k, V v) const { values[k] = v; }
    INLINE Numbers operator+(i64 k) const { return {values + k}; }
  };
  static INLINE Numbers numbers(Arena& arena, i64 length) { return {Lanes::vector(arena, length)}; }
  static INLINE V lift(V hi, V lo) { return hi + lo; }
  static INLINE V lift(V v) { return v; }
  static INLINE V leading(V v) { return v; }
};

template <class Lanes>
struct BandInExtended {
  using V = typename Lanes::Value;
  using Number = Extended<V>;
  static constexpr double kRounding = kBackwardError * InExtended::kRounding;

  struct Numbers {
    typename Lanes::Vector parts;

    INLINE Number operator()(i64 k) const { return {parts[2 * k], parts[2 * k + 1]}; }
    INLINE void set(i64 k, Number v) const { parts[2 * k] = v.hi, parts[2 * k + 1] = v.lo; }
    INLINE Numbers operator+(i64 k) const { return {parts + 2 * k}; }
  };
  static INLINE Numbers numbers(Arena& arena, i64 length) {
    return {Lanes::vector(arena, 2 * length)};
  }
  static INLINE Number lift(V hi, V lo) { return Number{hi, V{}} + Number{lo, V{}}; }
  static INLINE Number lift(V v) { return {v, V{}}; }
  static INLINE V leading(Number v) { return v.hi; }
};

// P is one of those two.
template <class Lanes, class P>
class BandFactor {
  using V = typename Lanes::Value;
  using Vector = typename Lanes::Vector;
  using Number = typename P::Number;
  using Numbers = typename P::Numbers;

 public:
  Vector diagonal;  // of G

  INLINE BandFactor(const Params& p, Arena& arena) : n(int(p.n)), band(int(p.band)) {
    ROLLED while (window < band) window *= 2;
    factor = P::numbers(arena, p.n * band), spread = P::numbers(arena, i64(window) * band);
    work = P::numbers(arena, n), diagonal = Lanes::vector(arena, n);
  }

  INLINE void clear(V ridge) const {
    ROLLED for (i64 k = 0; k < i64(n) * band; ++k) factor.set(k, Number{});
    ROLLED for (int j = 0; j < n; ++j) column(j).set(0, P::lift(ridge));
  }

  INLINE void add(int i, int j, Number term) const {
    const int top = smaller(i, j), below = i + j - 2 * top;
    column(top).set(below, column(top)(below) + term);
  }

  // Leaves 1 / D and L in place of G.
  INLINE Conditioning<V> factorise(const Params& p) const {
    MaskOf<V> is_positive = V{} == V{};
    ROLLED for (int j = 0; j < n; ++j) diagonal[j] = P::leading(column(j)(0));
    ROLLED for (int j = 0; j < n; ++j) {
      const Numbers own = column(j);
      const Number reciprocal = inverse(own(0));
      const int count = width(j);
      is_positive = is_positive & (P::leading(reciprocal) > 0) & square_in_range(V(diagonal[j]));
      ROLLED for (int d = 1; d < count; ++d) {
        const Number multiplier = own(d) * reciprocal;
        const Numbers later = column(j + d);
        ROLLED for (int e = d; e < count; ++e) later.set(e - d, later(e - d) - multiplier * own(e));
        own.set(d, multiplier);
      }
      own.set(0, reciprocal);
    }
    Conditioning<V> found = conditioning(p);
    found.is_usable = found.is_usable & is_positive;
    return found;
  }

  // From g = high + low to G^-1 g, in `high`. Returns their product.
  INLINE V solve(Vector high, Vector low) const {
    V squares{};
    ROLLED for (int j = 0; j < n; ++j) work.set(j, P::lift(high[j], low[j]));
    ROLLED for (int j = 0; j < n; ++j) {
      const Numbers own = column(j);
      const Number known = work(j), scaled = known * own(0);
      ROLLED for (int d = 1; d < width(j); ++d) work.set(j + d, work(j + d) - own(d) * known);
      work.set(j, scaled), squares += P::leading(known) * P::leading(scaled);
    }
    ROLLED for (int j = n - 1; j >= 0; --j) {
      Number sum = work(j);
      ROLLED for (int d = width(j) - 1; d > 0; --d) sum = sum - column(j)(d) * work(j + d);
      work.set(j, sum), high[j] = P::leading(sum);
    }
    return squares;
  }

 private:
  INLINE int width(int j) const { return smaller(band, n - j); }
  INLINE Numbers column(int j) const { return factor + i64(j) * band; }
  INLINE Numbers of_inverse(int j) const { return spread + i64(j & (window - 1)) * band; }

  INLINE Conditioning<V> conditioning(const Params& p) const {
    V trace{}, for_unit_columns{}, weakest{};
    ROLLED for (int j = n - 1; j >= 0; --j) {
      const Numbers own = column(j), z = of_inverse(j);
      const int count = width(j);
      Number middle = own(0);
      ROLLED for (int d = 1; d < count; ++d) {
        Number sum{};
        ROLLED for (int e = 1; e < d; ++e) sum = sum - own(e) * of_inverse(j + e)(d - e);
        ROLLED for (int e = d; e < count; ++e) sum = sum - own(e) * of_inverse(j + d)(e - d);
        z.set(d, sum), middle = middle - own(d) * sum;
      }
      z.set(0, middle);
      const V variance = P::leading(middle);
      trace += variance, for_unit_columns += variance * diagonal[j];
      weakest = larger(weakest, variance * diagonal[j]);
    }
    // The sums in G are short. And no pivot of any QR is below the weakest column's, which for a
    // long band says far more about the rank than the sum over all columns does.
    return Conditioning<V>::of(p, pair(trace, for_unit_columns), int(p.longest_column), weakest,
                               P::kRounding);
  }

  const int n, band;
  int window = 1;  // rows of the inverse that are kept
  Numbers factor, spread, work;
};
