// Dense rows of up to 256 entries for one warp. During a run, x, the row and the next row all stay
// in registers: each thread holds every 32nd entry.
#pragma once

#include "storage/dense.h"

// Just enough for n, so that only the last needs a guard.
constexpr int kRegisters = KZ_ONE_WARP ? KZ_ONE_WARP : 1;

// Element j, which is this thread's register k.
struct Place {
  int j, k;

  INLINE operator int() const { return j; }
};

// Unrolled, so that k is a constant and the arrays below never touch local memory.
template <class F>
INLINE void each_register(int length, F f) {
  UNROLL for (int k = 0; k < kRegisters; ++k) {
    int j = Team::rank() + k * kWarp;
    if (k < kRegisters - 1 || j < length) f(Place{j, k});
  }
}

template <class T>
struct Registers {
  T held[kRegisters];
  T* home;
  int length;

  INLINE T operator()(Place at) const { return held[at.k]; }
  INLINE void set(Place at, T value) { held[at.k] = value; }
  INLINE void add(Place at, T value) { held[at.k] = held[at.k] + value; }
  INLINE void release() const {
    each_register(length, [&](Place at) { home[at.j] = held[at.k]; });
  }
};

struct RegisterRow {
  Scalar values[kRegisters];
  int length;
  Real scale;

  template <class F>
  INLINE void each(F f) const {
    each_register(length, [&](Place at) { f(at, scaled(scale, values[at.k])); });
  }
  template <class F>
  INLINE void each_column(Vector<Scalar>, int, F f) const {
    each(f);
  }
  template <class F>
  INLINE auto sum(F f) const {
    decltype(f(Place{}, Scalar{})) sum{};
    each([&](Place at, Scalar a) { sum = sum + f(at, a); });
    return warp_total(sum);
  }
};

struct WarpRows : DenseRows {
  using DenseRows::DenseRows;
  template <class T>
  using Held = Registers<T>;

  template <class F>
  INLINE auto in_format(F f) const {
    return f(*this);
  }

  template <class T>
  INLINE Held<T> hold(Vector<T> v) const {
    Registers<T> registers{{}, v.data, n};
    each_register(n, [&](Place at) { registers.set(at, v(at)); });
    return registers;
  }

  // A second long vector stays in shared memory: more registers would mean fewer warps.
#if KZ_ONE_WARP <= 4
  using AlsoHeld = Held<Scalar>;
  INLINE AlsoHeld also_hold(Vector<Scalar> v) const { return hold(v); }
#else
  using AlsoHeld = Vector<Scalar>;
  INLINE AlsoHeld also_hold(Vector<Scalar> v) const { return v; }
#endif

  INLINE RegisterRow fetch(int i) const {
    RegisterRow row{{}, n, scale};
    const auto* own = reinterpret_cast<const Scalar*>(
        reinterpret_cast<const char*>(values + Team::rank()) + i * (stride * i64(sizeof(Scalar))));
    assume_global(own);
    each_register(n, [&](Place at) { row.values[at.k] = own[at.k * kWarp]; });
    return row;
  }
};
