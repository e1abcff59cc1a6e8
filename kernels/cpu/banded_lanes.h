// The Lanes of direct/banded.h on a CPU: one system at a time, or one in each SIMD lane.
#pragma once

#include "base/vectors.h"
#include "base/workspace.h"

template <class V>
struct BandedLanes {
  using Value = V;
  using Vector = V*;
  static constexpr int kSystems = sizeof(V) / sizeof(double);

  struct Starts {
    const double* of[kSystems];

    INLINE V at(i64 j) const {
      V v;
      if constexpr (kSystems == 1) {
        v = of[0][j];
      } else {
        UNROLL for (int k = 0; k < kSystems; ++k) v[k] = of[k][j];
      }
      return v;
    }
  };

  static INLINE Vector vector(Arena& arena, i64 length) { return arena.take<V>(length); }
  static INLINE Starts starts(const Operand& operand, i64 first, int count) {
    Starts starts;
    for (int k = 0; k < kSystems; ++k)
      starts.of[k] = item<double>(operand, first + smaller(k, count - 1));
    return starts;
  }
  template <class T>
  static INLINE auto lane(T v, int k) {
    if constexpr (kSystems == 1) {
      return v;
    } else {
      return +v[k];
    }
  }
  template <class F>
  static INLINE void each(int systems, F f) {
    for (int k = 0; k < systems; ++k) f(k);
  }
  template <class Mask>
  static INLINE int count(Mask mask, int systems) {
    int found = 0;
    each(systems, [&](int k) { found += lane(mask, k) != 0; });
    return found;
  }
  template <class Mask>
  static INLINE bool any(Mask mask) {
    return count(mask, kSystems);
  }
};
