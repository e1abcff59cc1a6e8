// Which row a step visits: a pure function of the seed, the sweep and the position in it.
// gpukacz/_backends/array/order.py computes the same numbers.
#pragma once

#include "base/team.h"

enum OrderKind { kWeighted, kUniform, kShuffle, kCyclic };

// The SplitMix64 finaliser.
INLINE u64 mix(u64 v) {
  v = (v ^ v >> 30) * 0xbf58476d1ce4e5b9ull;
  v = (v ^ v >> 27) * 0x94d049bb133111ebull;
  return v ^ v >> 31;
}

INLINE u64 hash(u64 key, u64 counter) { return mix(key + (counter + 1) * 0x9e3779b97f4a7c15ull); }

// The order of one sweep over `size` rows.
struct Order {
  int kind;
  unsigned size;
  u64 key;
  const double* cumulative;  // running sum of the weights, for kWeighted

  // A Feistel network over high * 2^bits + low. Both halves are near sqrt(size), so few values
  // land beyond size, and those are scrambled again. U is unsigned or a pack of them.
  template <class U>
  INLINE U scramble(U value) const {
    const int bits = (32 - leading_zeros(size)) / 2;
    const unsigned mask = (1u << bits) - 1, highs = (size + mask) >> bits;
    U high = value >> bits, low = value & mask;
    UNROLL for (int round = 0; round < 4; ++round) {
      U noise = ((round % 2 ? high : low) + unsigned(key >> 10 * round)) * 0x9e3779b1u;
      noise = (noise ^ noise >> 15) * 0x85ebca6bu >> 16;
      if (round % 2) {
        low = (low ^ noise) & mask;
      } else {
        high += noise * highs >> 16;
        high = smaller(high, high - highs);
      }
    }
    return high << bits | low;
  }

  INLINE int row(int position) const {
    if (kind == kCyclic) return position;
    if (kind == kShuffle) {
      unsigned value = position;
      do value = scramble(value);
      while (value >= size);
      return value;
    }
    if (kind == kUniform) return int((hash(key, position) >> 32) * size >> 32);
    const double wanted = point(position);
    unsigned first = 0;
    for (unsigned span = size; span > 1; span -= span / 2) first = bisect(first, span, wanted);
    return first;
  }

  // Where a weighted draw falls on the running sum, and one level of the search for it.
  INLINE double point(int position) const {
    return double(i64(hash(key, position) >> 11)) * 0x1p-53 * cumulative[size - 1];
  }
  INLINE unsigned bisect(unsigned first, unsigned span, double wanted) const {
    return first + (cumulative[first + span / 2 - 1] <= wanted) * (span / 2);
  }
};

INLINE Order sweep_order(int kind, int size, u64 seed, i64 sweep, const double* cumulative) {
  return {kind, unsigned(size), hash(mix(seed), sweep), cumulative};
}

// Consecutive steps of one sweep.
struct Span {
  Order order;
  int first, count;
};

// A span is cut to this length so that a launch can pause. The cuts depend on the shape alone,
// which keeps the rounding the same however a solve is split over launches.
INLINE int longest_span(i64 row_work) {
  return (1 << 16) >> clamp(exponent_of(double(row_work + 1)) - 7, 0, 10);
}
