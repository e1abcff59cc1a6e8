// What a layout L offers to the Gram route. A layout says how systems meet the hardware;
// they are in cpu/direct_layouts.h, cuda/warp_layouts.h and cuda/block_layout.h.
//
// Types
//   Magnitude            a real for each of the systems that are solved together
//   Span                 what one load from an Array gives: kSpan entries of each system
//   Array, ArrayOf<T>    a vector of each system in the workspace; an array of T, one for each Span
//
// Constants
//   kSystems             how many are solved together
//   kColumns             the number of columns if the compiler knows it, or else 0
//   kIsPlain             A is dense, and there are no weights, bounds, x0 or error bars
//   kStrip               rows of A that are loaded at a time
//   kHoldsRows           rows may stay loaded between passes: rows_to_hold(p, side) of them, and
//                        kEntriesToHold entries of b
//   kCanShareRows        if so, shares_rows() says whether one copy of A serves all systems, and
//                        shared_rows(first) gives it
//   kSums, kCombined     running sums that fill the registers: of rows, and of Spans of columns
//   kTileRows, kTileSpans   the shape of a tile of the Gram matrix
//   kNarrowsTiles        a row's last tile may have fewer Spans
//
// Workspace. Tables are padded, so that a tile may reach beyond the last row and column.
//   L(p, arena, held_rows, side, adjoint)
//   array(arena, length), sums<T>(arena, length), table(arena, rows, side)
//   strip(arena, which, length)    an Array for a strip of b (0), of r (1) or of the weights (2)
//   clear(v, length), clear_padding(v, length)
//
// The threads that share one system
//   kIsOneThread, rank(), size(), sync()
//   each(first, end, f), sum(length, f)              by Spans; f gets a place
//   each_index(length, f), sum_indices(length, f)    by entries; f gets an int
//   at(j), index(place)            from a column to its place, and back
//   spread(v), fold(span)          a value in every entry of a Span; the total of a Span's entries
//   tile_row<k>(row, j)            k entries or Spans of a row, from a column where a tile begins
//   any(mask), count(mask)         over the systems
//
// Inputs
//   open(first, count)             takes up chains; returns whether A is that of the last ones
//   load_rows(place, first, count), rows(place)    on a GPU also given_rows(), without weights
//   load_strip(to, first, count), load_weights(to, first, count), load(to, operand, first, count)
//   entry(operand, j), scalar(operand)
//
// Outputs, for the systems in a mask
//   report(mask, x, outcomes), write(mask, out, length, j, value), hand_on(mask, passes)
//
// Prefetching, which a layout may ignore
//   expect_next_rows(first, count, in_tiles)    follows each load of rows
//   prefetch_during(work)          comes before each block of arithmetic
//   prefetch_in_turns(turns)       gives a function that a tile's loop calls in each turn
#pragma once

#include "base/reals.h"

// A GPU kernel is built for one layout (cuda/gram.cu), so these hold for all of it.
#ifdef KZ_SHAPE
// It takes a penalty and the gaps in b as they were given, which saves launches and copies.
constexpr bool kReadsPenalty = !KZ_PLAIN && !KZ_SHARES_FACTOR;
constexpr bool kSharesFactor = KZ_SHARES_FACTOR, kSearchesBounds = KZ_SEARCHES_BOUNDS;
#else
constexpr bool kReadsPenalty = false, kSharesFactor = false, kSearchesBounds = false;
#endif

INLINE bool has_penalty(const Params& p) { return kReadsPenalty && p.penalty; }
INLINE int data_height(const Params& p) { return int(has_penalty(p) ? p.data_rows : p.m); }
INLINE bool is_in_penalty(const Params& p, int row) { return has_penalty(p) && row >= p.data_rows; }
INLINE bool has_weights(const Params& p) {
  return !kSharesFactor && (p.weights.data || has_penalty(p) || (kReadsPenalty && p.omits_nan));
}

// A value that the compiler is told, if `kIsFixed`.
template <class T, bool kIsFixed, T kValue>
struct Known {
  T value;

  INLINE Known(T given) : value(given) {}
  INLINE operator T() const { return kIsFixed ? kValue : value; }
};

// For the layouts in which a Span is one entry.
struct SingleEntries {
  static INLINE int at(int j) { return j; }
  static INLINE int index(int j) { return j; }
  template <class V>
  static INLINE V spread(V v) {
    return v;
  }
  template <class V>
  static INLINE V fold(V v) {
    return v;
  }
  template <class Array>
  static INLINE void clear_padding(Array, int) {}
  static INLINE void expect_next_rows(int, int, bool) {}
  static INLINE auto prefetch_in_turns(int) {
    return [](int) {};
  }
};
