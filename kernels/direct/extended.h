// The two working precisions of the Householder route: double, and pairs of doubles.
#pragma once

#include "base/vectors.h"
#include "base/workspace.h"

// hi + lo, with |lo| at most half a unit in hi's last place (Dekker). V is a double or a pack.
template <class V>
struct Extended {
  V hi, lo;
};

template <class V>
INLINE Extended<V> normalised(Twofold<V> v) {
  const V hi = v.hi + v.lo;
  return {hi, v.lo - (hi - v.hi)};
}
template <class V>
INLINE Extended<V> operator+(Extended<V> a, Extended<V> b) {
  return normalised(Twofold<V>{a.hi, a.lo} + Twofold<V>{b.hi, b.lo});
}
template <class V>
INLINE Extended<V> operator-(Extended<V> a) {
  return {-a.hi, -a.lo};
}
template <class V>
INLINE Extended<V> operator-(Extended<V> a, Extended<V> b) {
  return a + -b;
}
template <class A, class B>
INLINE auto operator*(Extended<A> a, Extended<B> b) {
  using V = decltype(a.hi * b.hi);
  const Twofold<V> product = exact_product(a.hi - V{}, b.hi - V{});
  return normalised(Twofold<V>{product.hi, product.lo + (a.hi * b.lo + a.lo * b.hi)});
}
// For powers of two only.
template <class V>
INLINE Extended<V> operator*(double scale, Extended<V> v) {
  return {scale * v.hi, scale * v.lo};
}
template <class V>
INLINE V rounded(Extended<V> v) {
  return v.hi;
}
#ifndef KZ_GPU
template <class V, class F>
INLINE auto on_packs(Extended<V> a, Extended<V> b, F f) {
  return Extended<decltype(f(a.hi, b.hi))>{f(a.hi, b.hi), f(a.lo, b.lo)};
}
#endif

// Each is one Newton step from the value in double.
template <class V>
INLINE V inverse(V v) {
  return 1 / v;
}
template <class V>
INLINE Extended<V> inverse(Extended<V> v) {
  const Extended<V> guess{1 / v.hi, V{}}, one{V{} + 1, V{}};
  return guess + guess * (one - v * guess);
}
INLINE Extended<double> root(Extended<double> v) {
  const Extended<double> guess{root(v.hi), 0};
  return v.hi > 0 ? guess + Extended<double>{(v - guess * guess).hi / (2 * guess.hi), 0} : guess;
}

template <class V>
INLINE Extended<V> extend(V hi, V lo) {
  return {hi, lo};
}
template <class V>
INLINE Complex<Extended<V>> extend(Complex<V> hi, Complex<V> lo) {
  return {{hi.re, lo.re}, {hi.im, lo.im}};
}
template <class V>
INLINE V low_part(Extended<V> v) {
  return v.lo;
}
template <class V>
INLINE Complex<V> low_part(Complex<Extended<V>> v) {
  return {v.re.lo, v.im.lo};
}

struct InDouble {
  using Value = Scalar;
  using Array = Vector<Scalar>;
  static constexpr double kRounding = Limits<double>::eps;
  static constexpr bool kIsLast = false;
  static constexpr int kSums = KZ_COMPLEX ? 2 : 4;  // running sums, to hide their latency

  template <class V>
  static INLINE V lift(V v) {
    return v;
  }
  static INLINE Array array(Arena& arena, i64 length) {
    return {arena.take<Scalar>(padded(length))};
  }
};

struct InExtended {
  using Value = decltype(extend(Scalar{}, Scalar{}));
  struct Array {
    Vector<Scalar> hi, lo;

    template <class At>
    INLINE auto operator()(At at) const {
      return extend(hi(at), lo(at));
    }
    template <class At, class V>
    INLINE void set(At at, V value) const {
      hi.set(at, rounded(value)), lo.set(at, low_part(value));
    }
    INLINE Array operator+(int offset) const { return {hi + offset, lo + offset}; }
  };
  static constexpr double kRounding = Limits<double>::eps * Limits<double>::eps;
  static constexpr bool kIsLast = true;
  static constexpr int kSums = KZ_COMPLEX ? 1 : 2;

  template <class V>
  static INLINE auto lift(V v) {
    return extend(v, V{});
  }
  static INLINE Array array(Arena& arena, i64 length) {
    return {InDouble::array(arena, length), InDouble::array(arena, length)};
  }
};

// a / b, for a b whose square may underflow.
template <class V>
INLINE V quotient(V a, V b) {
  if constexpr (KZ_COMPLEX) {
    const double scale = normaliser(peak(rounded(b)).value);
    return inverse(abs2(scale * b)) * ((scale * a) * conjugate(scale * b));
  } else {
    return inverse(b) * a;
  }
}
