// What a tall and a wide system have in common on the Gram route: the rows of B, which is A or A^H,
// a strip at a time; the vectors; and their norms.
#pragma once

#include "direct/products.h"
#include "direct/refinement.h"

// Of the step that a round has found.
template <class M>
struct Next {
  M fit_norm;
  M r_norm;              // after it, if error bars need that
  MaskOf<M> is_counted;  // the round's Estimate is of x after it
};

template <class L, class Factor, bool kIsWide>
struct GramSystem {
  using Array = typename L::Array;
  using Magnitude = typename L::Magnitude;
  using Span = typename L::Span;
  using Mask = decltype(Magnitude{} < Magnitude{});
  template <template <class> class Sum>
  using Sums = typename L::template ArrayOf<Sum<Span>>;

  const Params& p;
  const Known<bool, L::kIsPlain || kIsWide || kSharesFactor, false> is_weighted;
  const int height;
  const Known<int, L::kColumns != 0, L::kColumns> side, n;
  const Known<bool, !L::kHoldsRows, false> holds_rows;  // loaded once, not for each pass
  L layout;
  const Factor factor;
  const Array x, g, fit, step;  // fit = W g
  const Sums<PlainSum> plain_sums;

  bool rows_are_held = false;
  Conditioning<Magnitude> conditioning{};
  Magnitude damp{}, b_norm{}, per_b{}, x_norm{}, r_norm{};
  Magnitude size{};  // no partial sum of the last residual exceeded this
  Mask b_is_zero{};

  INLINE GramSystem(const Params& p, Arena& arena)
      : p(p),
        is_weighted(has_weights(p)),
        height(int(kIsWide ? p.n : p.m)),
        side(int(kIsWide ? p.m : p.n)),
        n(int(p.n)),
        holds_rows(!is_weighted && height <= L::rows_to_hold(p, side)),
        layout(p, arena, holds_rows ? height : L::kStrip, side, kIsWide),
        factor(p, arena, side),
        x(L::array(arena, n)),
        g(L::array(arena, side)),
        fit(L::array(arena, side)),
        step(L::array(arena, side)),
        plain_sums(L::template sums<PlainSum<Span>>(arena, side)) {}

  static INLINE Magnitude squares(Array v, int length) {
    return L::sum(length, [&](auto at) { return abs2(v(at)); });
  }

  INLINE Magnitude fit_norm() const { return root(squares(fit, side)); }
  INLINE Magnitude trace() const { return squares(factor.norms, side); }

  // The sum of |v(j)| times the norm of column j, which no partial sum of B v can exceed.
  INLINE Magnitude sum_bound(Array v) const {
    return L::sum(side, [&](auto at) { return real_part(factor.norms(at)) * size_of(v(at)); });
  }

  // The last factor is exact, so an anchor is the same whether or not it is fused into a sum.
  template <class At>
  INLINE auto anchor(At at) const {
    return 4 * (size * real_part(factor.norms(at)));
  }
  template <class AnySums>
  INLINE void open_sums(AnySums sums) const {
    using Sum = decltype(sums(0));
    L::each(0, side, [&](auto at) { sums.set(L::index(at) / L::kSpan, Sum::open(anchor(at))); });
  }
  INLINE Magnitude anchored_error() const { return Real(height) * Real(kEps) * Real(kEps) * size; }

  // Calls prepare(first, count) once a strip is loaded, and then f(its rows, first, count).
  template <class Prepare, class F>
  INLINE void each_strip(bool forms_gram, Prepare prepare, F f) {
    ROLLED for (int first = 0, count; first < height; first += count) {
      const int end = has_penalty(p) && first < p.data_rows ? int(p.data_rows) : height;
      const int place = holds_rows ? first : 0;
      count = smaller(L::kStrip, end - first);
      if (layout.shares_rows() ? forms_gram && !is_weighted : !rows_are_held)
        layout.load_rows(place, first, count), layout.expect_next_rows(first, count, forms_gram);
      prepare(first, count);
      if (forms_gram) factor.add_rows(layout, layout.rows(place), count);
      with_rows(!is_weighted, first, place, [&](const auto& rows) { f(rows, first, count); });
    }
    rows_are_held = holds_rows;
  }

  // Calls f(a strip of rows): those that all systems share if they will do, or else each one's own.
  template <class F>
  INLINE void with_rows(bool shared_will_do, int first, int place, F f) const {
    if constexpr (L::kCanShareRows)
      if (shared_will_do && layout.shares_rows()) return f(layout.shared_rows(first));
#ifdef KZ_GPU
    f(shared_will_do ? layout.given_rows() : layout.rows(place));
#else
    f(layout.rows(place));
#endif
  }

  // The norm of b, a part at a time.
  struct NormOfB {
    Twofold<Magnitude> total{};
    Magnitude magnified{};  // tells a zero from an underflow

    INLINE void add(Array part, int count) {
      const Magnitude sum = squares(part, count);
      total = total + Twofold<Magnitude>{sum, {}};
      if (!L::any(sum == 0)) return;
      constexpr Real kLarge = Real(kLargestSquare.of(kSingle));
      magnified += L::sum(count, [&](auto at) { return abs2(scaled(kLarge, part(at))); });
    }
  };

  // Starts from x0 where `x0_counts`, and elsewhere from 0 * x0, which still shows a NaN in it.
  INLINE void begin(const NormOfB& norm, bool x0_counts) {
    b_norm = root(rounded(norm.total));
    b_is_zero = (b_norm == 0) & (norm.magnified == 0);
    per_b = b_norm > 0 ? 1 / b_norm : Magnitude{} + 1;
    L::clear(x, n), L::clear(fit, side), L::clear(step, side);
    if (!L::kIsPlain && p.x0.data) load_x0(x0_counts);
  }

  // Ends a pass, given the squares of the residual over those of b.
  INLINE void take_norms(Magnitude relative_squares) {
    r_norm = root(relative_squares) * (b_norm > 0 ? b_norm : per_b);
    x_norm = root(squares(x, n));
  }

 private:
  OUTLINE void load_x0(bool counts) {
    layout.load(x, p.x0, 0, n);
    const Magnitude used = damp == 0 ? Magnitude{} + Real(counts) : Magnitude{};
    L::each(0, n, [&](auto at) { x.set(at, used * x(at)); });
    L::sync();
  }
};
