// The direct route for well-conditioned chains: the normal equations, with iterative refinement
// against a precise residual (Bjorck's corrected seminormal equations). See docs/algorithms.md.
//
// B is A, or A^H if A is wide, and G = B^H B + damp^2 I. One pass over B serves both cases:
//   tall:  r = b - B x,   g = B^H r - damp^2 x,      x += G^-1 g
//   wide:  x += B d,      g = b - B^H x - damp^2 u,  d = G^-1 g,  u += d
// With weights w, A is tall. G is formed from rows times sqrt(w), which rounds them. The passes
// take the power of two in sqrt(w) instead, and apply the rest to r, so x is exact for the given
// data. A chain ends when a bound on the error in its x is small enough. Any other is handed on.
#pragma once

#include "direct/cholesky.h"
#include "direct/outcome.h"

template <class L>
class GramSolver {
  using Array = typename L::Array;
  using Magnitude = typename L::Magnitude;
  using Span = typename L::Span;
  using Mask = decltype(Magnitude{} < Magnitude{});

 public:
  INLINE GramSolver(const Params& p, Arena& arena)
      : p(p),
        is_weighted(p.weights.data),
        wide(p.m < p.n),
        height(int(wide ? p.n : p.m)),
        side(int(wide ? p.m : p.n)),
        n(int(p.n)),
        holds_rows(!is_weighted && height <= L::rows_to_hold(p, side)),
        holds_b(!is_weighted && height <= L::kEntriesToHold),
        layout(p, arena, holds_rows ? height : L::kStrip, side, wide),
        factor(arena, side),
        undamped_gram(L::array(arena, keeps_gram() ? side * factor.upper.stride : 0)),
        b(layout.strip(arena, 0,
                       wide      ? int(side)
                       : holds_b ? height
                                 : L::kStrip)),
        weights(layout.strip(arena, 2, is_weighted ? L::kStrip : 0)),
        x(L::array(arena, n)),
        r(layout.strip(arena, 1, wide ? int(side) : smaller(height, L::kStrip))),
        g(L::array(arena, side)),
        half(L::array(arena, side)),
        step(L::array(arena, side)),
        u(L::array(arena, wide ? int(side) : 0)),
        plain_sums(L::template sums<PlainSum<Span>>(arena, side)),
        quick_sums(L::template sums<QuickSum<Span>>(arena, side)),
        precise_sums(L::template sums<PreciseSum<Span>>(arena, wide ? int(side) : 0)) {}

  static INLINE int systems() { return L::kSystems; }

  // Solves the chains from `first` on, at most L::kSystems. Returns how many did not converge.
  INLINE int solve(i64 first, int count) {
    const bool same_matrix = layout.open(first, count) && !p.weights.stride;
    const Magnitude earlier_damp = damp;
    damp = layout.scalar(p.damp);
    rows_are_held = same_matrix && holds_rows;
    const bool same_factor = same_matrix && !L::any(damp != earlier_damp);
    if (same_factor && !L::any(conditioned)) return layout.hand_on(Magnitude{} == 0, 0);
    form(!same_factor && !(same_matrix && keeps_gram()));
    if (!same_factor) factorise(same_matrix);

    Mask open = conditioned & (in_range(b_norm * b_norm) | b_is_zero);
    Mask ended = Magnitude{} != 0;
    // A start has no options, and a GPU thread that takes those has no register to spare.
    const bool is_start = (L::kIsPlain || !L::kColumns) && p.is_start;
    const bool refines = !is_start || L::any(open & !needs_no_refinement());
    int passes = 1, unconverged = 0;
    ROLLED for (int round = 0; L::any(open) && round <= kLastRound; ++round) {
      // Without x0, g is known for x = 0, and the first pass can wait for the first step.
      sums_are_plain = round == 1 && plain_sums_will_do();
      if (round > 0 ? refines : wide && p.x0.data) measure(is_quick(round)), ++passes;
      if (round == 0 || refines) factor.solve(layout, g, half, plain_sums, step);
      if (round > 0) {
        Verdict verdict = refines ? judge(round) : Verdict{open, ended, ended};
        // A lane that needs no refinement gets none for its neighbour's sake.
        if (L::kSystems > 1 && is_start) {
          verdict.converged |= needs_no_refinement();
          verdict.inconsistent &= !needs_no_refinement();
        }
        const Mask ends = open & (verdict.converged | verdict.inconsistent);
        layout.report(ends, x, {verdict.converged, damp != 0, passes, r_norm * per_b, condition});
        if (!L::kIsPlain && p.standard_errors) report_uncertainty(ends);
        unconverged += layout.count(ends & verdict.inconsistent);
        ended |= ends;
        open &= !(ends | verdict.outside);
      }
      if (!L::any(open)) break;
      take_step(Magnitude{} + 1);
      // Most fits with bounds meet one, so a first answer outside them is not worth refining.
      if (round == 0 && !wide) open &= is_within_bounds();
    }
    return unconverged + layout.hand_on(!ended, passes);
  }

 private:
  struct Verdict {
    Mask converged, inconsistent, outside;
  };

  // A path of damping values on one matrix forms G once.
  INLINE bool keeps_gram() const {
    return !L::kIsPlain && !L::kColumns && p.many_damps && p.one_matrix;
  }

  static INLINE Mask in_range(Magnitude square) {
    constexpr Real kMost = Real(kLargestSquare.of(kSingle));
    return (square > 1 / kMost) & (square < kMost);
  }

  static INLINE Magnitude squares(Array v, int length) {
    return L::sum(length, [&](auto at) { return abs2(v(at)); });
  }

  // Calls f(rows of B, their part of b or x, how many) for each strip of rows.
  template <class F>
  INLINE void each_strip(bool is_first_pass, bool forms_gram, F f) {
    ROLLED for (int first = 0; first < height; first += L::kStrip) {
      const int count = smaller(L::kStrip, height - first), place = holds_rows ? first : 0;
      const Array targets = wide ? x + first : holds_b ? b + first : b;
      if (!wide && (is_first_pass || !holds_b)) layout.load_strip(targets, first, count);
      if (layout.shares_rows() ? forms_gram && !is_weighted : !rows_are_held)
        layout.load_rows(place, first, count), layout.expect_next_rows(first, count, forms_gram);
      if (is_weighted) weigh_strip(is_first_pass, first, count);
      if (forms_gram) factor.add_rows(layout, layout.rows(place), count);
      with_rows(!is_weighted, first, place, [&](const auto& rows) { f(rows, targets, count); });
    }
    rows_are_held = holds_rows;
  }

  // Calls f(a strip of rows): those that all systems share if they will do, or else each one's own.
  template <class F>
  INLINE void with_rows(bool shared_will_do, int first, int place, F f) const {
    if constexpr (L::kCanShareRows)
      if (shared_will_do && layout.shares_rows()) return f(layout.shared_rows(first));
    f(layout.rows(place));
  }

  // Leaves in `weights` what is still to be applied to the squared residuals.
  OUTLINE void weigh_strip(bool is_first_pass, int first, int count) {
    layout.load_weights(weights, first, count);
    if (is_first_pass)
      rows_used += L::sum_indices(
          count, [&](int i) { return real_part(weights(i)) != 0 ? Magnitude{} + 1 : Magnitude{}; });
    L::sync();
    const auto rows = layout.rows(0);
    with_rows(true, first, 0, [&](const auto& given) {
      L::each_index(count, [&](int i) {
        const Magnitude w = real_part(weights(i)),
                        scale = is_first_pass ? root(w) : binade(root(w));
        BY_COLUMNS for (int j = 0; j < side; j += L::kSpan) {
          rows[i].set(L::at(j), weighted(scale, given[i](L::at(j))));
        }
        b.set(i, weighted(scale, b(i)));
        if (!is_first_pass) weights.set(i, as_entry(scale != 0 ? w / (scale * scale) : scale));
      });
    });
  }

  // The first pass: G if it is needed, the norm of b, and g for x = 0.
  OUTLINE void form(bool needs_gram) {
    if (needs_gram) factor.clear();
    L::each(0, side, [&](auto at) { plain_sums.set(L::index(at) / L::kSpan, PlainSum<Span>{}); });
    rows_used = Magnitude{} + Real(is_weighted ? 0 : height);
    Twofold<Magnitude> b_squares{};
    Magnitude magnified{};
    auto add_b = [&](Array part, int count) {
      const Magnitude sum = squares(part, count);
      b_squares = b_squares + Twofold<Magnitude>{sum, {}};
      if (!L::any(sum == 0)) return;
      constexpr Real kLarge = Real(kLargestSquare.of(kSingle));  // tells a zero from an underflow
      magnified += L::sum(count, [&](auto at) { return abs2(scaled(kLarge, part(at))); });
    };
    each_strip(true, needs_gram, [&](const auto& rows, Array targets, int count) {
      if (wide) return;
      combine_rows(layout, rows, count, side, targets, plain_sums);
      add_b(targets, count);
    });
    if (wide) layout.load(b, p.b, 0, side), add_b(b, side);
    b_norm = root(rounded(b_squares));
    b_is_zero = (b_norm == 0) & (magnified == 0);
    per_b = b_norm > 0 ? 1 / b_norm : Magnitude{} + 1;

    L::clear(x, n), L::clear(half, side), L::clear(step, side);
    L::each(0, side,
            [&](auto at) { g.set(at, wide ? b(at) : plain_sums(L::index(at) / L::kSpan).sum); });
    L::sync();
    longest_x = Magnitude{};
    if (wide) L::clear(u, side);
    if (!L::kIsPlain && p.x0.data) start_from_x0();
  }

  // x0 matters only where the answer is not unique. Elsewhere 0 * x0 still shows a NaN in it.
  OUTLINE void start_from_x0() {
    layout.load(x, p.x0, 0, n);
    const Magnitude used =
        ((damp == 0) & !b_is_zero) ? Magnitude{} + Real(bool(wide)) : Magnitude{};
    L::each(0, n, [&](auto at) { x.set(at, used * x(at)); });
    L::sync();
    x_norm = root(squares(x, n));
  }

  OUTLINE void factorise(bool same_matrix) {
    if (keeps_gram()) {
      const Array from = same_matrix ? undamped_gram : factor.upper.start;
      const Array to = same_matrix ? factor.upper.start : undamped_gram;
      L::each(0, side * factor.upper.stride, [&](auto at) { to.set(at, from(at)); });
      L::sync();
    }
    factor.factor(layout, damp * damp);
    const auto inverse = factor.inverse_squares();
    inverse_norm = root(inverse.first);
    condition = root(inverse.second);
    contraction = inverse.second * Real(kEps * (1 + height / kRowsPerRounding));
    conditioned = (contraction < Real(kContraction)) & (condition * Real(p.rcond) < 1) &
                  in_range(squares(factor.norms, side)) & in_range(inverse.first);
    if (!L::kIsPlain && p.standard_errors)
      conditioned &= contraction < Real(kInverseError.of(p.single));
  }

  // The sum of |v(j)| times the norm of column j, which no partial sum of B v can exceed.
  INLINE Magnitude reach(Array v) const {
    return L::sum(side, [&](auto at) { return real_part(factor.norms(at)) * size_of(v(at)); });
  }

  // `share` is 0 or 1.
  INLINE void take_step(Magnitude share) {
    L::each(0, side, [&](auto at) {
      if (wide)
        u.add(at, step(at)), step.set(at, -step(at));
      else
        x.set(at, as_answer(p, x(at) + share * step(at)));
    });
    L::sync();
  }

  // Whether the first step leaves an error in x that is allowed, and a residual that should pass.
  INLINE Mask needs_no_refinement() const {
    return (contraction < Real(kAllowedError.of(p.single))) &
           (condition * Real(kStartRoundings * kEps) < Real(p.rtol));
  }

  // The residual of a fit is usually far above the errors of a QuickSum, so that is tried first.
  INLINE bool is_quick(int round) const {
    return kHasTwoSums && p.least_squares && round == 1 && !wide;
  }

  // After the first step. The squared residual is then about |b|^2 - |half|^2.
  INLINE bool plain_sums_will_do() const {
    if (!kTriesPlainSums || wide || !p.least_squares || !p.default_rtol) return false;
    const Magnitude fitted = squares(half, side) * abs2(per_b);
    return !L::any((contraction > Real(kAimedError.of(p.single))) |
                   (fitted > Real(1 - kLeastPlainResidual)));
  }

  // One pass over B: the norms of x and of its residual, and g. Whichever of its two products gives
  // the residual has the better sums.
  OUTLINE void measure(bool quick) {
    const Array v = wide ? step : x;
    const Magnitude partial = reach(v);
    size = partial + (!wide ? b_norm : root(squares(x, n)));
    // The last factor is exact, so an anchor is the same whether or not it is fused into a sum.
    auto anchors = [&](auto at) { return 4 * (size * real_part(factor.norms(at))); };
    auto with_sums = [&](auto f) {
      if constexpr (kHasTwoSums)
        if (wide) return f(precise_sums);
      if constexpr (kTriesPlainSums)
        if (sums_are_plain) return f(plain_sums);
      f(quick_sums);
    };
    with_sums([&](auto sums) {
      using Sum = decltype(sums(0));
      L::each(0, side, [&](auto at) { sums.set(L::index(at) / L::kSpan, Sum::open(anchors(at))); });
    });
    Twofold<Magnitude> r_squares{};
    auto add_r = [&](int count) {
      const Magnitude sum = L::sum(count, [&](auto at) {
        return is_weighted ? real_part(weights(at)) * abs2(per_b * r(at)) : abs2(per_b * r(at));
      });
      r_squares = r_squares + Twofold<Magnitude>{sum, {}};
    };
    each_strip(false, false, [&](const auto& rows, Array targets, int count) {
      const Array out = wide ? targets : r;
      auto subtract = [&](int i, auto sum) { out.set(i, minus(targets(i), sum)); };
      if (!wide) L::clear_padding(r, count);
      if (kHasTwoSums && !quick && !wide)
        dot_rows<PreciseSum>(layout, rows, count, side, v, 4 * partial, subtract);
      else if (kTriesPlainSums && sums_are_plain)
        dot_rows<PlainSum>(layout, rows, count, side, v, 4 * partial, subtract);
      else
        dot_rows<QuickSum>(layout, rows, count, side, v, 4 * partial, subtract);
      if (wide && !kSingle) L::each_index(count, [&](int i) { out.set(i, as_answer(p, out(i))); });
      if (!wide) add_r(count);
      if (is_weighted) {
        L::sync();
        L::each(0, count, [&](auto at) { r.set(at, real_part(weights(at)) * r(at)); });
        L::sync();
      }
      with_sums([&](auto sums) { combine_rows(layout, rows, count, side, out, sums); });
    });
    with_sums([&](auto sums) {
      L::each(0, side, [&](auto at) {
        const auto sum = sums(L::index(at) / L::kSpan).close(anchors(at));
        if (wide) r.set(at, minus(b(at), sum));
        g.set(at, wide ? r(at) - damp * damp * u(at) : -minus(damp * damp * x(at), sum));
      });
    });
    L::sync();
    if (wide) add_r(side);
    r_norm = root(rounded(r_squares)) * (b_norm > 0 ? b_norm : per_b);
    x_norm = root(squares(x, n));
    longest_x = larger(longest_x, x_norm);
  }

  // A bound on the error in `step`: from the errors in G, in the sums, and in rounding r.
  INLINE Magnitude step_error(Magnitude half_norm) const {
    constexpr Real kUnit = Real(kEps);
    const Magnitude of_g = contraction * half_norm, of_r = inverse_norm * kUnit * r_norm;
    const Magnitude of_sums =
        sums_are_plain ? kUnit * (Real(int(side)) * size + Real(height) * condition * r_norm)
                       : condition * (Real(height) * kUnit * kUnit) * size;
    if (wide) return of_g + of_sums + of_r + Real(answer_eps(p)) * longest_x;
    return inverse_norm * (of_g + of_sums) + of_r;
  }

  // Whether r.r - half.half is the squared residual of x + step, so that no pass need measure it.
  INLINE Mask knows_next_residual(Magnitude half_norm) const {
    if (wide || !p.least_squares || !p.default_rtol) return Magnitude{} != 0;
    const Magnitude doubt = contraction * abs2(half_norm) + abs2(Real(answer_eps(p)) * size);
    return (doubt < Real(kResidualError) * abs2(r_norm)) & (2 * half_norm < r_norm) & (damp == 0);
  }

  INLINE Verdict judge(int round) {
    const Real aim = Real(kAimedError.of(p.single) * (height < 2 * side ? kSquareAim : 1));
    // The bound for plain sums is for the worst case, which they stay far below.
    const Real limit =
        round < kLenientRound && !sums_are_plain ? aim : Real(kAllowedError.of(p.single));
    const Magnitude half_norm = root(squares(half, side)), doubt = step_error(half_norm);
    const Mask has_size = in_range(x_norm * x_norm);
    // The test is also made for unit columns, or the small entries of x that belong to long
    // columns could be off.
    Mask accurate = has_size & (doubt <= limit * x_norm) & knows_next_residual(half_norm) &
                    (condition * contraction * half_norm <= limit * size);
    if (L::any(accurate)) {
      L::sync();
      take_step(accurate ? Magnitude{} + 1 : Magnitude{});
      r_norm = accurate ? root(abs2(r_norm) - abs2(half_norm)) : r_norm;
    }
    if (L::any(!accurate)) {
      const Magnitude length = wide ? half_norm : root(squares(step, side));
      Mask as_it_is = has_size & (length + doubt <= limit * x_norm);
      if (!wide) as_it_is &= reach(step) <= limit * size;
      if (is_quick(round))
        as_it_is &= Real(kResidualError) * r_norm > Real(kEps * kEps * side) * size;
      accurate |= as_it_is | (b_is_zero & (x_norm == 0));
    }
    if (sums_are_plain) accurate &= Real(kResidualError) * r_norm > Real(kEps * side) * size;
    const Mask inside = is_within_bounds();
    if (p.least_squares && p.default_rtol)
      return {Mask(accurate & inside), Mask(Magnitude{} != 0), Mask(accurate & !inside)};

    const Magnitude objective = root(abs2(r_norm * per_b) + abs2(damp * x_norm * per_b));
    const Magnitude atol = (layout.scalar(p.atols) + Real(p.atol)) * per_b;
    const Mask met = meets_tolerance(p, objective, optimality(objective), atol);
    // What no step can remove from the residual is already too much.
    const Magnitude least = objective - 2 * half_norm * per_b;
    const Mask inconsistent = !p.least_squares && !wide
                                  ? Mask(!meets_tolerance(p, least, least, atol))
                                  : Mask(Magnitude{} != 0);
    return {Mask(accurate & inside & met), Mask(accurate & inside & inconsistent),
            Mask(accurate & !inside)};
  }

  // As `meets_tolerance` wants it. For a wide A, |g| is an upper bound.
  INLINE Magnitude optimality(Magnitude objective) const {
    if (!p.least_squares) return Magnitude{};
    if (wide) return root(squares(g, side)) * per_b + Real(answer_eps(p)) * objective;
    return root(L::sum_indices(
                    side, [&](int j) { return abs2(per_b / real_part(factor.norms(j)) * g(j)); }) /
                Real(int(side)));
  }

  // s^2 G^-1, which is W^H W times the variance of a row of unit weight. A is tall.
  OUTLINE void report_uncertainty(Mask ends) const {
    const Magnitude spare_rows = rows_used - Real(int(side));
    const Magnitude s =
        spare_rows > 0 ? r_norm / root(spare_rows) : Magnitude{} + Real(not_a_number());
    L::each_index(side, [&](int j) {
      auto product = [&](int k) {
        decltype(g(0)) sum{};
        BY_COLUMNS for (int i = j; i < side; ++i) sum =
            sum + conjugate(factor.lower[i](j)) * factor.lower[i](k);
        return sum;
      };
      layout.write(ends, static_cast<Real*>(p.standard_errors), side, j,
                   s * root(real_part(product(j))));
      if (!p.covariance) return;
      BY_COLUMNS for (int k = 0; k < side; ++k) {
        layout.write(ends, static_cast<Scalar*>(p.covariance), side * side, j * side + k,
                     s * (s * product(k)));
      }
    });
  }

  INLINE Mask is_within_bounds() const {
    if (L::kIsPlain || !p.lo.data) return Magnitude{} == 0;
    return L::sum_indices(n, [&](int j) {
             const Magnitude value = real_part(x(j));
             const Mask inside =
                 (layout.entry(p.lo, j) <= value) & (value <= layout.entry(p.hi, j));
             return inside ? Magnitude{} : Magnitude{} + 1;
           }) == 0;
  }

  const Params& p;
  const Known<bool, L::kIsPlain, false> is_weighted;
  const Known<bool, L::kIsPlain || L::kColumns != 0, false> wide;
  const int height;
  const Known<int, L::kColumns != 0, L::kColumns> side, n;
  const Known<bool, !L::kHoldsRows, false> holds_rows, holds_b;  // loaded once, not for each pass
  L layout;
  const Cholesky<L> factor;
  const Array undamped_gram, b, weights, x, r, g, half, step, u;
  const typename L::template ArrayOf<PlainSum<Span>> plain_sums;
  const typename L::template ArrayOf<QuickSum<Span>> quick_sums;
  const typename L::template ArrayOf<PreciseSum<Span>> precise_sums;

  bool rows_are_held = false;
  Known<bool, !kTriesPlainSums, false> sums_are_plain = false;
  // These describe the factor, and last for as long as the chains share it.
  Magnitude damp{}, inverse_norm{}, condition{}, contraction{};
  Mask conditioned{};
  Magnitude b_norm{}, per_b{}, x_norm{}, longest_x{}, r_norm{}, size{}, rows_used{};
  Mask b_is_zero{};
};
