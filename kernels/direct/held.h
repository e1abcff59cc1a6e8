// Bounds within the Gram route, for a few columns. Block pivoting on G guesses which unknowns sit
// at a bound (Judice and Pires, "A block principal pivoting algorithm for large-scale strictly
// monotone linear complementarity problems"). Those are held out of the factor, and the others are
// refined as usual. The certificate then checks the guess, so a wrong one only hands the chain on.
#pragma once

#include "direct/products.h"

template <class L>
struct HeldUnknowns {
  using Array = typename L::Array;
  static constexpr int kSide = L::kColumns;

  const Array lo, hi, is_held;
  const Array correlations;  // A^T b

  INLINE explicit HeldUnknowns(Arena& arena)
      : lo(L::array(arena, kSide)),
        hi(L::array(arena, kSide)),
        is_held(L::array(arena, kSide)),
        correlations(L::array(arena, kSide)) {}

  // `g` is the gradient at 0.
  INLINE void open(const Params& p, L& layout, Array g) const {
    layout.load(lo, p.lo, 0, kSide), layout.load(hi, p.hi, 0, kSide);
    L::each_index(kSide, [&](int j) { is_held.set(j, Real(0)), correlations.set(j, g(j)); });
  }

  // From G alone, which `gram` has on and above its diagonal.
  INLINE void find_gradient(Table<Array> gram, Real penalty, Array x, Array g) const {
    L::each_index(kSide, [&](int j) {
      Real sum = correlations(j) - penalty * x(j);
      UNROLL for (int k = 0; k < kSide; ++k) sum -= gram[smaller(j, k)](larger(j, k)) * x(k);
      g.set(j, sum);
    });
  }

  // `gain(j)` is the gradient for a unit column, with the pull of any constraints.
  template <class Gain>
  INLINE Real inward(Array x, Gain gain, int j) const {
    constexpr Real kNever = -Limits<Real>::huge;
    return larger(x(j) < hi(j) ? gain(j) : kNever, x(j) > lo(j) ? -gain(j) : kNever);
  }

  // Holds the unknowns that are outside, and frees those that gain more than `noise`. Changing
  // only the last of them cannot cycle (Murty's rule). Returns whether any changed.
  template <class Gain>
  INLINE bool exchange(Array x, Gain gain, Real noise, bool only_last) const {
    auto bit = [&](int j) {
      const bool changes =
          is_held(j) != 0 ? inward(x, gain, j) > noise : x(j) < lo(j) || x(j) > hi(j);
      return changes << j;
    };
    const int bits = L::sum_indices(kSide, bit);
    L::each_index(kSide, [&](int j) {
      if (only_last ? bits >> j != 1 : !(bits >> j & 1)) return;
      is_held.set(j, 1 - is_held(j)), x.set(j, clamp(x(j), lo(j), hi(j)));
    });
    return bits;
  }

  // The norm of what the held unknowns may gain, if each gain is off by up to `doubt`.
  template <class Gain>
  INLINE Real inward_norm(Array x, Gain gain, Real doubt) const {
    return root(L::sum_indices(kSide, [&](int j) {
      return is_held(j) != 0 ? abs2(larger(inward(x, gain, j) + doubt, Real(0))) : Real(0);
    }));
  }

  INLINE bool are_all() const {
    return L::sum_indices(kSide, [&](int j) { return is_held(j); }) == kSide;
  }
};

struct NothingHeld {
  INLINE explicit NothingHeld(Arena&) {}
};
template <class L, bool = kSearchesBounds>
struct HeldIn {
  using Type = HeldUnknowns<L>;
};
template <class L>
struct HeldIn<L, false> {
  using Type = NothingHeld;
};
