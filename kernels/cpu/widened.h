// Lets a stage in double take matrices in single precision, if p.widens. Each group of chains is
// converted just before it is solved, by the thread that solves it and while it is in the cache.
#pragma once

#include "base/vectors.h"

template <class Solver>
class Widened {
 public:
  INLINE Widened(const Params& p, Arena& arena)
      : p_(p),
        own_(p),
        solver_(own_, arena),
        size_(p.m * p.n),
        copies_(arena.take<Scalar>(2 * p.widens * systems() * size_ + kLanes)) {}

  INLINE int systems() const { return solver_.systems(); }

  INLINE int solve(i64 first, int count) {
    if (p_.widens) widen(first, count);
    return solver_.solve(first, count);
  }

 private:
  SEPARATE void widen(i64 first, int count) {
    // Two places take turns, as a solver knows a matrix by its address.
    Scalar* const start = copies_ + (turn_ ^= 1) * systems() * size_;
    const bool is_dense = p_.a.row_stride == p_.n;
    const i64 rows = is_dense ? 1 : p_.m, length = kParts * size_ / rows;
    double* to = reinterpret_cast<double*>(start);
    for (i64 chain = first; chain < first + count; ++chain) {
      const i64 index = p_.a.values.index ? p_.a.values.index[chain] : chain;
      const float* from =
          static_cast<const float*>(p_.a.values.data) + kParts * index * p_.a.values.stride;
      for (i64 i = 0; i < rows; ++i, from += kParts * p_.a.row_stride, to += length) {
        i64 j = 0;
        for (; j + kLanes <= length; j += kLanes) store_pack(to + j, load_doubles(from + j));
        for (; j < length; ++j) to[j] = from[j];
      }
    }
    own_.a.values = {
        reinterpret_cast<Scalar*>(reinterpret_cast<u64>(start) - first * size_ * sizeof(Scalar)),
        size_, nullptr};
    own_.a.row_stride = p_.n;
  }

  const Params& p_;
  Params own_;
  Solver solver_;
  const i64 size_;
  Scalar* const copies_;
  int turn_ = 0;
};
