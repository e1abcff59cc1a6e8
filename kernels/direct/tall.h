// Refinement for a tall A, with G = A^H A + damp^2 I:
//   r = b - A x,   g = A^H r - damp^2 x,   x += G^-1 g
// With weights w, G is formed from rows times sqrt(w), which rounds them. The later passes take the
// power of two in sqrt(w) instead, and apply the rest to r, so x is exact for the given data.
#pragma once

#include "direct/equality.h"
#include "direct/gram_system.h"
#include "direct/held.h"

template <class L, class Factor>
class Tall : public GramSystem<L, Factor, false> {
  using Base = GramSystem<L, Factor, false>;
  using Base::squares;

 public:
  using Base::b_is_zero, Base::b_norm, Base::conditioning, Base::damp, Base::factor, Base::fit,
      Base::g, Base::height, Base::is_weighted, Base::layout, Base::p, Base::per_b,
      Base::plain_sums, Base::r_norm, Base::side, Base::size, Base::step, Base::x, Base::x_norm;
  using typename Base::Array, typename Base::Magnitude, typename Base::Mask, typename Base::Span;
  static constexpr bool kIsTall = true;

  INLINE Tall(const Params& p, Arena& arena)
      : Base(p, arena),
        holds_b(!is_weighted && height <= L::kEntriesToHold),
        b(layout.strip(arena, 0, holds_b ? height : L::kStrip)),
        weights(layout.strip(arena, 2, is_weighted ? L::kStrip : 0)),
        r(layout.strip(arena, 1, smaller(height, L::kStrip))),
        quick_sums(L::template sums<QuickSum<Span>>(arena, side)),
        held(arena),
        equality(p, arena, side) {}

  // The first pass: G if it is needed, the norm of b, and g for x = 0.
  OUTLINE void form(bool needs_gram) {
    L::each(0, side, [&](auto at) { plain_sums.set(L::index(at) / L::kSpan, PlainSum<Span>{}); });
    rows_used = Magnitude{} + Real(is_weighted ? 0 : height);
    typename Base::NormOfB norm;
    each_strip(true, needs_gram, [&](const auto& rows, Array targets, int count, bool) {
      combine_rows(layout, rows, count, side, targets, plain_sums);
      norm.add(targets, count);
    });
    L::each(0, side, [&](auto at) { g.set(at, plain_sums(L::index(at) / L::kSpan).sum); });
    L::sync();
    this->begin(norm, false);
    if constexpr (kSearchesBounds) held.open(p, layout, g);
  }

  INLINE void find_step(int round) {
    factor.apply(layout, g, fit);
    if (equality.count && round == 0) equality.load(p, layout, factor);
    if (equality.count) equality.impose(x, fit);
    factor.apply_adjoint(layout, fit, plain_sums, step);
  }

  // `share` is 0 or 1.
  INLINE void take_step(Magnitude share) {
    L::each(0, side, [&](auto at) { x.set(at, as_answer(p, x(at) + share * step(at))); });
    L::sync();
  }

  // Follows the first step, and leaves x at the minimiser within the bounds, as far as G shows it.
  INLINE void search_bounds(Mask open) {
    const Table<Array> gram{factor.undamped, factor.upper.stride};
    ROLLED for (int round = 0; round < kChangesPerColumn + 2 * side; ++round) {
      held.find_gradient(gram, damp * damp, x, g);
      const Magnitude noise = Real(kHeldRoundings * kEps) * (this->sum_bound(x) + b_norm);
      if (!L::any(open & held.exchange(x, unit_gradient(), noise, round >= kBlockRounds))) return;
      factor.factor(layout, damp * damp, true, held.is_held);
      held.find_gradient(gram, damp * damp, x, g);
      find_step(0), take_step(1);
    }
  }

  // A later step may carry an unknown that was nearly at its bound across it.
  INLINE void hold_strays(Mask open) {
    if (!L::any(open & held.exchange(x, unit_gradient(), Limits<Real>::huge, false))) return;
    factor.factor(layout, damp * damp, true, held.is_held);
    if (equality.count) equality.load(p, layout, factor);
  }

  // One pass over A: the norms of x and of its residual, and g. The residual of a fit is usually
  // far above the errors of the cheaper sums, so the first round tries those.
  OUTLINE void measure(int round) {
    sums_are_quick = kHasTwoSums && p.least_squares && round == 1;
    sums_are_plain = round == 1 && plain_sums_will_do();
    const Magnitude partial = this->sum_bound(x);
    size = partial + b_norm;
    auto with_sums = [&](auto f) {
      if constexpr (kTriesPlainSums)
        if (sums_are_plain) return f(plain_sums);
      f(quick_sums);
    };
    with_sums([&](auto sums) { this->open_sums(sums); });
    Twofold<Magnitude> r_squares{};
    each_strip(false, false, [&](const auto& rows, Array targets, int count, bool is_data) {
      auto subtract = [&](int i, auto sum) { r.set(i, minus(targets(i), sum)); };
      L::clear_padding(r, count);
      if (kHasTwoSums && !sums_are_quick)
        dot_rows<PreciseSum>(layout, rows, count, side, x, 4 * partial, subtract);
      else if (kTriesPlainSums && sums_are_plain)
        dot_rows<PlainSum>(layout, rows, count, side, x, 4 * partial, subtract);
      else
        dot_rows<QuickSum>(layout, rows, count, side, x, 4 * partial, subtract);
      const Magnitude sum = L::sum(count, [&](auto at) {
        return is_weighted ? real_part(weights(at)) * abs2(per_b * r(at)) : abs2(per_b * r(at));
      });
      r_squares = r_squares + Twofold<Magnitude>{sum, {}};
      if (kReadsPenalty && is_data) data_squares = rounded(r_squares);
      if (is_weighted) {
        L::sync();
        L::each(0, count, [&](auto at) { r.set(at, real_part(weights(at)) * r(at)); });
        L::sync();
      }
      with_sums([&](auto sums) { combine_rows(layout, rows, count, side, r, sums); });
    });
    with_sums([&](auto sums) {
      L::each(0, side, [&](auto at) {
        const auto sum = sums(L::index(at) / L::kSpan).close(this->anchor(at));
        g.set(at, -minus(damp * damp * x(at), sum));
      });
    });
    L::sync();
    this->take_norms(rounded(r_squares));
  }

  // Of x + step where its residual is known without a further pass, and elsewhere of x.
  INLINE Estimate<Magnitude> estimate(int round, Next<Magnitude>& next) {
    const Magnitude fit_norm = next.fit_norm;
    constexpr Real kUnit = Real(kEps);
    const Real aim = aimed_error(p, round, height, side, sums_are_plain || equality.count);
    Magnitude of_residual = kUnit * (sums_are_plain ? r_norm + Real(int(side)) * size : r_norm);
    Magnitude of_gradient = sums_are_plain ? kUnit * Real(height) * r_norm : this->anchored_error();
    if (equality.count) {
      of_residual += kUnit * equality.slope * size;
      of_gradient += kUnit * (1 + equality.slope) * root(Real(int(side))) * equality.pull;
    }
    Magnitude in_fit = conditioning.error_in_fit(fit_norm, of_residual, of_gradient);
    Magnitude in_x = conditioning.inverse_norm * in_fit;
    Mask is_exact = b_is_zero & (x_norm == 0) & (fit_norm == 0);
    if constexpr (kSearchesBounds) {  // the step changes no gradient by more than its fit
      const Magnitude doubt = (1 + equality.slope) * in_fit + fit_norm + of_gradient;
      const Magnitude inward = held.inward_norm(x, unit_gradient(), doubt);
      in_x += conditioning.inverse_norm * conditioning.condition * inward;
      is_exact |= held.are_all() & (inward == 0);
    }
    // The aim is also set for unit columns, or the small entries of x that belong to long columns
    // could be off.
    Mask holds = square_in_range(x_norm * x_norm);
    Mask takes_step = Magnitude{} != 0;
    if (!needs_misfit(p) && !has_penalty(p))
      takes_step = (damp == 0) & !is_exact &
                   knows_next_residual(p, conditioning.contraction, fit_norm, r_norm, size) &
                   (conditioning.condition * conditioning.contraction * fit_norm <= aim * size);
    next.is_counted = takes_step;
    if (L::any(!takes_step)) {
      const Magnitude step_norm = root(squares(step, side));
      const Magnitude unmoved = in_fit + conditioning.before_rounding(p, round, fit_norm, size);
      in_x = is_exact ? Magnitude{} : takes_step ? in_x : in_x + step_norm;
      in_fit = is_exact ? Magnitude{} : takes_step ? in_fit : unmoved;
      const Mask is_short = this->sum_bound(step) <= aim * size;
      holds = is_exact | (holds & (takes_step | is_short));
      if (sums_are_quick)
        holds &= takes_step | b_is_zero |
                 (Real(kResidualError) * data_norm() > Real(kEps * kEps * side) * size);
    }
    if (sums_are_plain) holds &= Real(kResidualError) * data_norm() > Real(kEps * side) * size;
    if (!L::kIsPlain && p.standard_errors) {
      // Error bars are those of the exact minimiser, whose residual may be far below that of x.
      const Magnitude least_squares = abs2(r_norm) - gain(fit_norm, false);
      next.r_norm = root(larger(least_squares, Magnitude{}));
      if (p.single)
        holds &= conditioning.contraction * abs2(fit_norm) <=
                 Real(kInverseError.of(true)) * least_squares;
    }
    return {in_x, x_norm, in_fit, r_norm, size, holds, aim};
  }

  // Leaves the x of that estimate, and its residual.
  INLINE void accept(Mask accurate, const Next<Magnitude>& next) {
    const Mask moves = accurate & next.is_counted;
    if (!L::any(moves)) return;
    const Magnitude lowered = root(abs2(r_norm) - gain(next.fit_norm, true));  // by all of a warp
    r_norm = moves ? lowered : r_norm;
    L::sync();
    take_step(moves ? Magnitude{} + 1 : Magnitude{});
  }

  // The norm of the residual, without the rows of a penalty that was read here.
  INLINE Magnitude data_norm() const {
    return has_penalty(p) ? root(data_squares) * (b_norm > 0 ? b_norm : per_b) : r_norm;
  }

  // As a Misfit has it.
  INLINE Magnitude optimality(Magnitude) const {
    auto term = [&](int j) { return abs2(per_b / real_part(factor.norms(j)) * g(j)); };
    return root(L::sum_indices(side, term) / Real(int(side)));
  }

  // s^2 G^-1, where s^2 is the variance of a row of unit weight.
  OUTLINE void report_uncertainty(Mask ends, Magnitude least_r_norm) {
    if (equality.count) equality.find_spread(layout, factor, plain_sums);
    const Magnitude spare_rows = rows_used - Real(side - equality.count);
    const Magnitude s =
        spare_rows > 0 ? least_r_norm / root(spare_rows) : Magnitude{} + Real(not_a_number());
    L::each_index(1, [&](int) {
      layout.write(ends, p.sigma, 1, 0, s), layout.write(ends, p.dof, 1, 0, spare_rows);
    });
    L::each_index(side, [&](int j) {
      layout.write(ends, static_cast<Real*>(p.standard_errors), side, j,
                   s * root(real_part(equality.inverse(factor, j, j))));
      if (!p.covariance) return;
      BY_TABLES for (int k = 0; k < side; ++k) {
        layout.write(ends, static_cast<Scalar*>(p.covariance), side * side, j * side + k,
                     s * (s * equality.inverse(factor, j, k)));
      }
    });
  }

 private:
  // Calls f(rows of A, their part of b, how many, whether they are the data's) for each strip.
  template <class F>
  INLINE void each_strip(bool is_first_pass, bool forms_gram, F f) {
    auto targets = [&](int first) { return holds_b ? b + first : b; };
    auto prepare = [&](int first, int count) {
      if ((is_first_pass || !holds_b) && !is_in_penalty(p, first))
        layout.load_strip(targets(first), first, count);
      if (is_weighted) weigh_strip(is_first_pass, first, count);
    };
    Base::each_strip(forms_gram, prepare, [&](const auto& rows, int first, int count) {
      f(rows, targets(first), count, !is_in_penalty(p, first));
    });
  }

  INLINE void find_weights(int first, int count) {
    const bool are_given = !kReadsPenalty || (p.weights.data && !is_in_penalty(p, first));
    if (are_given) layout.load_weights(weights, first, count);
    if constexpr (kReadsPenalty) {
      if (are_given && !p.omits_nan) return;
      const bool is_penalty = is_in_penalty(p, first);
      const Real usual = is_penalty ? abs2(layout.scalar(p.strength)) : 1;
      L::sync();
      L::each_index(count, [&](int i) {
        if (is_penalty) b.set(i, Scalar{});
        const bool is_gap = p.omits_nan && !(abs2(b(i)) >= 0);
        weights.set(i, is_gap ? Scalar{} : are_given ? weights(i) : scalar(usual));
      });
    }
  }

  INLINE auto unit_gradient() const {
    return [this](int j) {
      return (equality.count ? g(j) + equality.pulled(j) : g(j)) / factor.norms(j);
    };
  }

  // Leaves in `weights` what is still to be applied to the squared residuals.
  OUTLINE void weigh_strip(bool is_first_pass, int first, int count) {
    find_weights(first, count);
    if (is_first_pass)
      rows_used += L::sum_indices(
          count, [&](int i) { return real_part(weights(i)) != 0 ? Magnitude{} + 1 : Magnitude{}; });
    L::sync();
    const auto rows = layout.rows(0);
    this->with_rows(true, first, 0, [&](const auto& given) {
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

  // By how much the step lowers the squared residual. Against a constraint, even rounding it does.
  INLINE Magnitude gain(Magnitude fit_norm, bool is_rounded) const {
    if (!equality.count) return abs2(fit_norm);
    return 2 * L::sum(side,
                      [&](auto at) {
                        const auto moved =
                            is_rounded ? as_answer(p, x(at) + step(at)) - x(at) : step(at);
                        return real_part(conjugate(g(at)) * moved);
                      }) -
           abs2(fit_norm);
  }

  // After the first step. The squared residual is then about |b|^2 - |fit|^2.
  INLINE bool plain_sums_will_do() const {
    if (!kTriesPlainSums || !p.least_squares || !p.default_rtol) return false;
    const Magnitude fitted = equality.count ? Magnitude{} : squares(fit, side) * abs2(per_b);
    return !L::any((conditioning.contraction > Real(kAimedError.of(p.single))) |
                   (fitted > Real(1 - kLeastPlainResidual)));
  }

  const Known<bool, !L::kHoldsRows, false> holds_b;
  const Array b, weights, r;
  const typename L::template ArrayOf<QuickSum<Span>> quick_sums;
  const typename HeldIn<L>::Type held;
  Equality<L, Factor> equality;
  Known<bool, !kTriesPlainSums, false> sums_are_plain = false;
  Known<bool, !kHasTwoSums, false> sums_are_quick = false;
  Magnitude rows_used{}, data_squares{};
};
