// Sums of products with twice the digits of their factors, over a real or a pack of reals.
//
// A sum is opened with an anchor, which is at least four times any partial sum in magnitude.
// `difference(target, sum)` rounds target - sum once.
//
// A QuickSum is right to eps^2 of its anchor, and a PreciseSum to eps^2 of its own terms. In double
// the first is ample, and serves as both.
#pragma once

#include "base/team.h"

// A sum whose `hi` is a multiple of its anchor's last digit.
template <class R>
struct OnGrid {
  R hi, lo;
};
// Threads or lanes have one anchor, so their high parts add up exactly.
#ifdef KZ_GPU
template <class R>
INLINE OnGrid<R> operator+(OnGrid<R> a, OnGrid<R> b) {
  return {a.hi + b.hi, a.lo + b.lo};
}
#else
INLINE OnGrid<Real> fold(OnGrid<Pack> sum) {
  const Pack both = butterfly<2>(merge<1>(sum.hi, sum.lo));
  return {both[0], both[1]};
}
#endif

// `hi` starts at the anchor and so keeps its exponent. What a product adds to it is then known
// exactly, and the rest goes to `lo`: four operations, where a general sum needs ten.
template <class R>
struct AnchoredSum {
  R hi, lo;

  static INLINE AnchoredSum open(R anchor) { return {anchor, R{}}; }
  INLINE void add(R a, R b) {
#ifdef KZ_FMA
    const R before = hi;
    hi = fused(a, b, hi);
    lo += fused(a, b, before - hi);
#else
    const Twofold<R> product = split_product(a, b);
    const R before = hi;
    hi += product.hi;
    lo += (product.hi + (before - hi)) + product.lo;
#endif
  }
  INLINE OnGrid<R> close(R anchor) const { return {hi - anchor, lo}; }
};

template <class R, template <class> class TwoParts>
INLINE R difference(R target, TwoParts<R> sum) {
  return (target - sum.hi) - sum.lo;
}

// Single precision without an anchor. The CPU sums in double.
#ifndef KZ_GPU
struct WidenedSum {
  Doubles low, high;

  static INLINE WidenedSum open(Floats) { return {Doubles{}, Doubles{}}; }
  INLINE void add(Floats a, Floats b) {
    low += widen(a, 0) * widen(b, 0);
    high += widen(a, 1) * widen(b, 1);
  }
  INLINE WidenedSum close(Floats) const { return *this; }
};
INLINE Floats difference(Floats target, WidenedSum sum) {
  return narrow(widen(target, 0) - sum.low, widen(target, 1) - sum.high);
}
INLINE float difference(float target, double sum) { return float(target - sum); }
INLINE double fold(WidenedSum sum) { return fold(sum.low + sum.high); }
using SingleSum = WidenedSum;
#else
// Most GPUs are 64 times slower in double, so they sum in pairs of floats.
struct TwofoldSum {
  Twofold<float> sum;

  static INLINE TwofoldSum open(float) { return {}; }
  INLINE void add(float a, float b) { sum = sum + twofold_product(a, b); }
  INLINE Twofold<float> close(float) const { return sum; }
};
using SingleSum = TwofoldSum;
#endif

template <class R, class Part>
struct ComplexSum {
  Part re, im;

  static INLINE ComplexSum open(R anchor) { return {Part::open(anchor), Part::open(anchor)}; }
  INLINE void add(Complex<R> a, Complex<R> b) {
    re.add(a.re, b.re), re.add(-a.im, b.im);
    im.add(a.re, b.im), im.add(a.im, b.re);
  }
  INLINE auto close(R anchor) const { return make_complex(re.close(anchor), im.close(anchor)); }
};

template <class R, class Sum>
INLINE Complex<R> difference(Complex<R> target, Complex<Sum> sum) {
  return {difference(target.re, sum.re), difference(target.im, sum.im)};
}

template <class V, bool kIsAnchored>
struct SumOf {
  using Type = AnchoredSum<V>;
};
template <class V>
struct SumOf<V, false> {
  using Type = SingleSum;
};
template <class R, bool kIsAnchored>
struct ComplexSumOf {
  using Type = ComplexSum<R, typename SumOf<R, kIsAnchored>::Type>;
};
template <class R>
struct SumOf<Complex<R>, true> : ComplexSumOf<R, true> {};
template <class R>
struct SumOf<Complex<R>, false> : ComplexSumOf<R, false> {};

#ifdef KZ_FMA
constexpr bool kHasTwoSums = kSingle;
#else  // Dekker's splitting is written for doubles only
constexpr bool kHasTwoSums = false;
#endif

template <class V>
using PreciseSum = typename SumOf<V, !kSingle>::Type;
template <class V>
using QuickSum = typename SumOf<V, !kSingle || kHasTwoSums>::Type;

// Double precision has digits to spare, so a well-conditioned fit needs no better sums than plain
// ones. A GPU thread that holds a factor has no registers for both kinds.
#if KZ_LANES == 1 && !KZ_SHARES_FACTOR
constexpr bool kTriesPlainSums = false;
#else
constexpr bool kTriesPlainSums = !kSingle;
#endif

// `difference`, for a plain sum too.
template <class V>
INLINE V minus(V target, V sum) {
  return target - sum;
}
template <class V, class Sum>
INLINE V minus(V target, Sum sum) {
  return difference(target, sum);
}
