// exact_product for a value in every lane, kept lane by lane.
#pragma once

#include "base/numbers.h"

#if KZ_DOUBLE
using ExactLanes = Twofold<Doubles>;
INLINE ExactLanes exact_lanes(Pack a, const Pack& x) { return exact_product(a, x); }
INLINE ExactLanes exact_lanes(Real a, const Pack& x) { return exact_product(a - Pack{}, x); }
INLINE double rounded_lane(const ExactLanes& v, int l) { return v.hi[l] + v.lo[l]; }
#else
using ExactLanes = Pair<Doubles, Doubles>;
INLINE ExactLanes operator-(ExactLanes a, ExactLanes b) {
  return {a.first - b.first, a.second - b.second};
}
INLINE Doubles widen_stored(const Pack& v, int half) {
  return load_doubles(reinterpret_cast<const float*>(&v) + half * kLanes / 2);
}
INLINE ExactLanes exact_lanes(const Pack& a, const Pack& x) {
  return {widen_stored(a, 0) * widen_stored(x, 0), widen_stored(a, 1) * widen_stored(x, 1)};
}
INLINE ExactLanes exact_lanes(Real a, const Pack& x) {
  return {double(a) * widen_stored(x, 0), double(a) * widen_stored(x, 1)};
}
INLINE double rounded_lane(const ExactLanes& v, int l) {
  return l < kLanes / 2 ? v.first[l] : v.second[l - kLanes / 2];
}
#endif

INLINE Complex<ExactLanes> exact_lanes(Pack a, const Complex<Pack>& x) {
  return {exact_lanes(a, x.re), exact_lanes(a, x.im)};
}
INLINE Complex<ExactLanes> exact_lanes(Complex<Real> a, const Complex<Pack>& x) {
  return {exact_lanes(a.re, x.re) - exact_lanes(a.im, x.im),
          exact_lanes(a.re, x.im) + exact_lanes(a.im, x.re)};
}
INLINE Complex<double> rounded_lane(const Complex<ExactLanes>& v, int l) {
  return {rounded_lane(v.re, l), rounded_lane(v.im, l)};
}
