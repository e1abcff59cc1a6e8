// Refinement for a wide A, with G = A A^H + damp^2 I. It gives the x of least norm:
//   x += A^H step,   g = b - A x - damp^2 u,   step = G^-1 g,   u += step
#pragma once

#include "direct/gram_system.h"

template <class L, class Factor>
class Wide : public GramSystem<L, Factor, true> {
  using Base = GramSystem<L, Factor, true>;
  using Base::squares;

 public:
  using Base::b_is_zero, Base::conditioning, Base::damp, Base::g, Base::layout, Base::p,
      Base::per_b, Base::r_norm, Base::side, Base::size, Base::step, Base::x, Base::x_norm;
  using typename Base::Array, typename Base::Magnitude, typename Base::Mask, typename Base::Span;
  static constexpr bool kIsTall = false;

  INLINE Wide(const Params& p, Arena& arena)
      : Base(p, arena),
        b(L::array(arena, side)),
        u(L::array(arena, side)),
        sums(L::template sums<PreciseSum<Span>>(arena, side)) {}

  // G if it is needed, the norm of b, and g for x = 0.
  OUTLINE void form(bool needs_gram) {
    if (needs_gram) this->each_strip(true, [](int, int) {}, [](const auto&, int, int) {});
    typename Base::NormOfB norm;
    layout.load(b, p.b, 0, side), norm.add(b, side);
    L::each(0, side, [&](auto at) { g.set(at, b(at)); });
    L::clear(u, side);
    longest_x = Magnitude{};
    this->begin(norm, true);
  }

  INLINE void find_step(int) {
    this->factor.apply(layout, g, this->fit);
    this->factor.apply_adjoint(layout, this->fit, this->plain_sums, step);
  }

  // The next pass moves x.
  INLINE void take_step(Magnitude) {
    L::each(0, side, [&](auto at) { u.add(at, step(at)), step.set(at, -step(at)); });
    L::sync();
  }

  // One pass over A: the new x, its residual and g.
  OUTLINE void measure(int) {
    const Magnitude partial = this->sum_bound(step);
    size = partial + root(squares(x, this->n));
    this->open_sums(sums);
    auto move_and_sum = [&](const auto& rows, int first, int count) {
      const Array part = x + first;
      dot_rows<QuickSum>(layout, rows, count, side, step, 4 * partial,
                         [&](int i, auto sum) { part.set(i, minus(part(i), sum)); });
      if (!kSingle) L::each_index(count, [&](int i) { part.set(i, as_answer(p, part(i))); });
      combine_rows(layout, rows, count, side, part, sums);
    };
    this->each_strip(false, [](int, int) {}, move_and_sum);
    L::each(0, side, [&](auto at) {
      g.set(at, minus(b(at), sums(L::index(at) / L::kSpan).close(this->anchor(at))));
    });
    L::sync();
    this->take_norms(L::sum(side, [&](auto at) { return abs2(per_b * g(at)); }));
    L::sync();
    L::each(0, side, [&](auto at) { g.set(at, g(at) - damp * damp * u(at)); });
    L::sync();
    longest_x = larger(longest_x, x_norm);
  }

  // The next step would move x by |fit|. A wide system has no noise to compare an error with.
  INLINE Estimate<Magnitude> estimate(int round, const Next<Magnitude>& next) const {
    const Magnitude fit_norm = next.fit_norm;
    const Magnitude of_rounding =
        conditioning.inverse_norm * Real(kEps) * r_norm + Real(answer_eps(p)) * longest_x;
    const Magnitude in_x =
        fit_norm + conditioning.error_in_fit(fit_norm, of_rounding, this->anchored_error());
    const Mask is_exact = b_is_zero & (x_norm == 0) & (fit_norm == 0);
    const Mask holds = is_exact | square_in_range(x_norm * x_norm);
    const Real aim = aimed_error(p, round, this->height, side, false);
    return {is_exact ? Magnitude{} : in_x, x_norm, Magnitude{}, r_norm, size, holds, aim};
  }
  INLINE void accept(Mask, const Next<Magnitude>&) const {}

  INLINE Magnitude data_norm() const { return r_norm; }

  // An upper bound on what a Misfit has.
  INLINE Magnitude optimality(Magnitude objective) const {
    return root(squares(g, side)) * per_b + Real(answer_eps(p)) * objective;
  }

 private:
  const Array b, u;
  const typename L::template ArrayOf<PreciseSum<Span>> sums;
  Magnitude longest_x{};
};
