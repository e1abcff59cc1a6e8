// Arithmetic over V, which is a real scalar or, on the CPU, a SIMD pack of them.
// The build defines KZ_REAL (float or double) and KZ_COMPLEX (0 or 1).
#pragma once

#include "base/reals.h"
#ifndef KZ_GPU
#include "cpu/simd.h"
#endif

template <class V>
INLINE V smaller(V a, V b) {
  return b < a ? b : a;
}
template <class V>
INLINE V larger(V a, V b) {
  return b > a ? b : a;
}
template <class V>
INLINE V clamp(V v, V lo, V hi) {
  return smaller(larger(v, lo), hi);
}
template <class V>
INLINE V conjugate(V v) {
  return v;
}
template <class V>
INLINE V real_part(V v) {
  return v;
}
template <class V>
INLINE V abs2(V v) {
  return v * v;
}

// A GPU's arrays are aligned to whole entries, so both parts come in one load.
template <class V>
#ifdef __CUDACC_RTC__
struct alignas(sizeof(V) <= 8 ? 2 * sizeof(V) : alignof(V)) Complex {
#else
struct Complex {
#endif
  V re, im;
};

template <class V>
INLINE Complex<V> make_complex(V re, V im) {
  return {re, im};
}
template <class V>
INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class A, class B>
INLINE auto operator-(Complex<A> a, Complex<B> b) {
  return make_complex(a.re - b.re, a.im - b.im);
}
template <class V>
INLINE Complex<V> operator-(Complex<V> a) {
  return {-a.re, -a.im};
}
template <class A, class B>
INLINE auto operator*(Complex<A> a, Complex<B> b) {
  return make_complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}
template <class A, class B>
INLINE auto operator*(A a, Complex<B> b) {
  return make_complex(a * b.re, a * b.im);
}
template <class R, class V>
INLINE Complex<V> scaled(R scale, Complex<V> v) {
  return {scaled(scale, v.re), scaled(scale, v.im)};
}
template <class V>
INLINE Complex<V> conjugate(Complex<V> v) {
  return {v.re, -v.im};
}
template <class V>
INLINE V real_part(Complex<V> v) {
  return v.re;
}
template <class V>
INLINE V abs2(Complex<V> v) {
  return v.re * v.re + v.im * v.im;
}
template <class V>
INLINE auto rounded(Complex<V> v) {
  return make_complex(rounded(v.re), rounded(v.im));
}
template <class V>
INLINE Complex<V> rounded_to_single(Complex<V> v) {
  return {rounded_to_single(v.re), rounded_to_single(v.im)};
}

// sum + a b, in an order that lets every product be fused.
template <class V>
INLINE V multiply_add(V a, V b, V sum) {
  return sum + a * b;
}
template <class V>
INLINE Complex<V> multiply_add(Complex<V> a, Complex<V> b, Complex<V> sum) {
  return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

// v times a weight. A weight of 0 gives 0, even for a NaN.
template <class R, class V>
INLINE V weighted(R weight, V v) {
  return weight != 0 ? weight * v : V{};
}
template <class R, class V>
INLINE Complex<V> weighted(R weight, Complex<V> v) {
  return {weighted(weight, v.re), weighted(weight, v.im)};
}

// From |v| to sqrt(2) |v|, without a root.
template <class V>
INLINE V size_of(V v) {
  return larger(v, -v);
}
template <class V>
INLINE V size_of(Complex<V> v) {
  return size_of(v.re) + size_of(v.im);
}

// Within bounds, a complex number is real.
template <class V>
INLINE Complex<V> clamp(Complex<V> v, Complex<V> lo, Complex<V> hi) {
  return {clamp(v.re, lo.re, hi.re), V{}};
}

// The term of a sum with twice the digits. Most GPUs are 64 times slower in double, so for single
// precision they use pairs of floats.
template <class V>
INLINE auto precise_product(V a, V b) {
  return exact_product(a, b);
}
#ifdef KZ_GPU
INLINE Twofold<float> precise_product(float a, float b) { return twofold_product(a, b); }
#endif
template <class V>
INLINE auto precise_product(Complex<V> a, Complex<V> b) {
  return make_complex(precise_product(a.re, b.re) - precise_product(a.im, b.im),
                      precise_product(a.re, b.im) + precise_product(a.im, b.re));
}

// Two sums that share one pass.
template <class A, class B>
struct Pair {
  A first;
  B second;
};
template <class A, class B>
INLINE Pair<A, B> pair(A first, B second) {
  return {first, second};
}
template <class A, class B>
INLINE Pair<A, B> operator+(Pair<A, B> a, Pair<A, B> b) {
  return {a.first + b.first, a.second + b.second};
}

// "Adding" candidates keeps the one of highest score. None has a score of 0.
struct Best {
  double score;
  i64 index;
};
INLINE Best operator+(Best a, Best b) {
  return b.score > a.score || (b.score == a.score && b.index < a.index) ? b : a;
}

// "Adding" peaks keeps the largest magnitude. A NaN counts as infinite.
template <class V>
struct Peak {
  V value;
};
template <class V>
INLINE Peak<V> operator+(Peak<V> a, Peak<V> b) {
  return {larger(a.value, b.value)};
}
template <class V>
INLINE Peak<V> peak(V v) {
  const V magnitude = size_of(v), most = V{} + KZ_REAL(infinity());
  return {magnitude < most ? magnitude : most};
}
INLINE Peak<double> peak(float v) { return peak<double>(widened(v)); }
template <class V>
INLINE auto peak(Complex<V> v) {
  return peak(v.re) + peak(v.im);
}

using Real = KZ_REAL;
#if KZ_COMPLEX
using Scalar = Complex<Real>;
INLINE Scalar scalar(Real re) { return {re, 0}; }
template <class R>
INLINE Scalar narrow(Complex<R> v) {
  return {Real(v.re), Real(v.im)};
}
#else
using Scalar = Real;
INLINE Scalar scalar(Real re) { return re; }
template <class R>
INLINE Scalar narrow(R v) {
  return Real(v);
}
#endif
template <class R>
INLINE auto as_entry(R re) {
  if constexpr (KZ_COMPLEX)
    return make_complex(re, R{});
  else
    return re;
}
constexpr bool kSingle = sizeof(Real) == 4;
constexpr int kParts = KZ_COMPLEX ? 2 : 1;
constexpr double kEps = Limits<Real>::eps;

// A kernel in double also serves data in single precision, and then rounds x to that.
INLINE double answer_eps(const Params& p) { return p.single ? Limits<float>::eps : kEps; }
template <class V>
INLINE V as_answer(const Params& p, V v) {
  return p.single ? rounded_to_single(v) : v;
}

// Multiplies by a power of two in two halves, as the whole may not be representable.
struct PowerOfTwo {
  Real first, second;

  INLINE explicit PowerOfTwo(int exponent)
      : first(Real(power_of_two(exponent / 2))),
        second(Real(power_of_two(exponent - exponent / 2))) {}
  template <class V>
  INLINE V operator()(V v) const {
    return scaled(second, scaled(first, v));
  }
};

// |v|^2 in double, where a float's square neither overflows nor rounds.
template <class V>
INLINE auto wide_abs2(V v) {
  return rounded(exact_product(v, v));
}
INLINE double wide_abs2(double v) { return v * v; }
template <class V>
INLINE auto wide_abs2(Complex<V> v) {
  return wide_abs2(v.re) + wide_abs2(v.im);
}

// A row is stepped on only if its squared norm is neither zero nor out of range.
template <class V>
INLINE V usable(V w) {
  return ((w > Real(kLeastSquaredNorm.of(kSingle))) & (w <= Limits<Real>::huge)) ? w : V{};
}
template <class V>
INLINE V reciprocal(V usable_w) {
  return usable_w > 0 ? 1 / usable_w : V{};
}

// Workspace vectors are padded to whole SIMD packs.
INLINE i64 padded(i64 length) { return (length + 15) & ~i64(15); }
// The same where memory is short on a GPU, which has no packs.
INLINE i64 in_packs(i64 length) {
#ifdef KZ_GPU
  return length;
#else
  return padded(length);
#endif
}
