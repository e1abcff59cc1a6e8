// Vectors of kLanes chains side by side, one in each SIMD lane.
#pragma once

#include "base/vectors.h"

#if KZ_COMPLEX
using Lanes = Complex<Pack>;
INLINE Scalar get_lane(const Lanes& v, int l) { return {v.re[l], v.im[l]}; }
INLINE Real get_lane(const Pack& v, int l) { return v[l]; }
INLINE Lanes pinned(Lanes v) { return {pinned(v.re), pinned(v.im)}; }
INLINE void set_lane(Lanes& v, int l, Scalar value) { v.re[l] = value.re, v.im[l] = value.im; }
#else
using Lanes = Pack;
INLINE Scalar get_lane(const Lanes& v, int l) { return v[l]; }
INLINE void set_lane(Lanes& v, int l, Scalar value) { v[l] = value; }
#endif

INLINE Pack in_every_lane(Real v) { return v - Pack{}; }
INLINE Complex<Pack> in_every_lane(Complex<Real> v) { return {v.re - Pack{}, v.im - Pack{}}; }

// Lane l of to[j] gets from[l][offset + j].
OUTLINE void interleave_vectors(Lanes* to, const Scalar* const* from, i64 offset, int length) {
#if KZ_COMPLEX
  for (int j = 0; j < length; ++j)
    UNROLL for (int l = 0; l < kLanes; ++l) set_lane(to[j], l, from[l][offset + j]);
#elif defined(__AVX2__) && !defined(__AVX512F__)
  // Loading 16 bytes into each half of a pack leaves only shuffles within the halves.
  constexpr int kHalf = kLanes / 2;
  typedef Real Half __attribute__((vector_size(16)));
  const Real* own[kLanes];
  UNROLL for (int l = 0; l < kLanes; ++l) own[l] = from[l] + offset;
  if (length < kHalf) {
    for (int j = 0; j < length; ++j) UNROLL for (int l = 0; l < kLanes; ++l) to[j][l] = own[l][j];
    return;
  }
  for (int next = 0; next < length; next += kHalf) {
    const int j = smaller(next, length - kHalf);
    Pack tile[kHalf], mixed[kHalf];
    UNROLL for (int l = 0; l < kHalf; ++l) tile[l] = Pack(_mm256_set_m128(
        __m128(load_pack<Half>(own[l + kHalf] + j)), __m128(load_pack<Half>(own[l] + j))));
    UNROLL for (int level = 1; level < kHalf; level *= 2) {
      UNROLL for (int k = 0; k < kHalf / 2; ++k) {
        auto unpack = [&](auto source) { return permute(tile[k], tile[k + kHalf / 2], source); };
        mixed[2 * k] =
            unpack([](int l) { return l / kHalf * kHalf + l % kHalf / 2 + l % 2 * kLanes; });
        mixed[2 * k + 1] = unpack(
            [](int l) { return l / kHalf * kHalf + (l % kHalf + kHalf) / 2 + l % 2 * kLanes; });
      }
      UNROLL for (int k = 0; k < kHalf; ++k) tile[k] = mixed[k];
    }
    UNROLL for (int k = 0; k < kHalf; ++k) to[j + k] = tile[k];
  }
#else
  Team::each(length, [&](auto at) {
    Pack tile[kLanes];
    UNROLL for (int l = 0; l < kLanes; ++l) tile[l] = load_guarded(from[l] + offset, at);
    transpose_tile(tile);
    UNROLL for (int k = 0; k < kLanes; ++k) if (std::is_same_v<decltype(at), Full> ||
                                                at.j + k < length) to[at.j + k] = tile[k];
  });
#endif
}
