// Arithmetic over V, which is a real scalar or, on the CPU, a SIMD pack of them.
// The build defines KZ_REAL (float or double) and KZ_COMPLEX (0 or 1).
#pragma once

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

template <class V>
struct Complex {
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
template <class V>
INLINE Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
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
INLINE auto exact_product(Complex<V> a, Complex<V> b) {
  return make_complex(exact_product(a.re, b.re) - exact_product(a.im, b.im),
                      exact_product(a.re, b.im) + exact_product(a.im, b.re));
}
template <class V>
INLINE auto rounded(Complex<V> v) {
  return make_complex(rounded(v.re), rounded(v.im));
}
// Complex data has no bounds; this lets one method body serve both kinds.
template <class V>
INLINE Complex<V> clamp(Complex<V> v, Complex<V>, Complex<V>) {
  return v;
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
  V magnitude = larger(v, -v), infinity = V{} + KZ_REAL(bits_as<double>(0x7ffull << 52));
  return {magnitude < infinity ? magnitude : infinity};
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
INLINE Scalar narrow(Complex<double> v) { return {Real(v.re), Real(v.im)}; }
#else
using Scalar = Real;
INLINE Scalar scalar(Real re) { return re; }
INLINE Scalar narrow(double v) { return Real(v); }
#endif
constexpr int kParts = KZ_COMPLEX ? 2 : 1;
constexpr double kEps = Limits<Real>::eps;

// |v|^2 in double, where a float's square neither overflows nor rounds.
template <class V>
INLINE auto wide_abs2(V v) {
  return rounded(exact_product(v, v));
}
template <class V>
INLINE auto wide_abs2(Complex<V> v) {
  return wide_abs2(v.re) + wide_abs2(v.im);
}

// A row is stepped on only if its squared norm is neither zero nor out of range.
template <class V>
INLINE V usable(V w) {
  return ((w > Limits<Real>::tiny) & (w <= Limits<Real>::huge)) ? w : V{};
}
template <class V>
INLINE V reciprocal(V usable_w) {
  return usable_w > 0 ? 1 / usable_w : V{};
}

// Workspace vectors are padded to whole SIMD packs.
INLINE i64 padded(i64 length) { return (length + 15) & ~i64(15); }
