// The three matrix products of the Gram route, blocked for registers, over any layout.
#pragma once

#include "base/workspace.h"
#include "direct/layout.h"
#include "direct/precise.h"

template <int kValue>
struct Count {
  static constexpr int value = kValue;
};

// Calls f(Count<k>, j) for blocks of k units that cover `length`. The team's threads take turns.
template <class L, int kMost, class F>
INLINE void in_blocks(int length, int unit, F f) {
  int j = L::rank() * kMost * unit;
  if constexpr (L::kColumns != 0 && !L::kIsOneThread && kMost > 1) {  // one block each, and padding
    if (j < length) f(Count<kMost>{}, j);
    return L::sync();
  }
  BY_COLUMNS for (; j + (kMost - 1) * unit < length; j += L::size() * kMost * unit)
      f(Count<kMost>{}, j);
  if constexpr (kMost > 2)
    if (j + unit < length) f(Count<2>{}, j), j += 2 * unit;
  if constexpr (kMost > 1)
    if (j < length) f(Count<1>{}, j);
  L::sync();
}

template <class V>
struct PlainSum {
  V sum;

  template <class R>
  static INLINE PlainSum open(R) {
    return {V{}};
  }
  INLINE void add(V a, V b) { sum = multiply_add(a, b, sum); }
  template <class R>
  INLINE V close(R) const {
    return sum;
  }
};

// The operations in one term of a sum, roughly.
template <class L, class Sum>
constexpr int kTermWork = sizeof(Sum) > sizeof(typename L::Span) ? 4 : 1;

// Calls f(i, the sum over j of rows[i](j) v(j)) for the first `count` rows.
template <template <class> class Sum, class L, class Rows, class Array, class F>
INLINE void dot_rows(L& layout, const Rows& rows, int count, int length, Array v,
                     typename L::Magnitude anchor, F f) {
  using Running = Sum<typename L::Span>;
  const auto anchors = L::spread(anchor);
  in_blocks<L, L::kSums>(count, 1, [&](auto block, int i) {
    constexpr int kRows = decltype(block)::value;
    layout.prefetch_during(kRows * kTermWork<L, Running> * (length / L::kSpan + 1));
    Running sums[kRows];
    UNROLL for (int k = 0; k < kRows; ++k) sums[k] = Running::open(anchors);
    INNER_BY_COLUMNS for (int j = 0; j < length; j += L::kSpan) {
      const auto factor = v(L::at(j));
      UNROLL for (int k = 0; k < kRows; ++k) sums[k].add(rows[i + k](L::at(j)), factor);
    }
    UNROLL for (int k = 0; k < kRows; ++k) f(i + k, L::fold(sums[k].close(anchors)));
  });
}

// A thread that has a system to itself may hold v in registers.
#if KZ_LANES == 1
#define INNER_BY_ROWS INNER_BY_COLUMNS
#else
#define INNER_BY_ROWS INNER
#endif

// sums(j / kSpan) += the sum over i of conj(rows[i](j)) v(i).
template <class L, class Rows, class Array, class Sums>
INLINE void combine_rows(L& layout, const Rows& rows, int count, int length, Array v, Sums sums) {
  in_blocks<L, L::kCombined>(length, L::kSpan, [&](auto block, int j) {
    constexpr int kSpans = decltype(block)::value;
    layout.prefetch_during(kSpans * kTermWork<L, decltype(sums(0))> * count);
    decltype(sums(0)) held[kSpans];
    UNROLL for (int k = 0; k < kSpans; ++k) held[k] = sums(j / L::kSpan + k);
    INNER_BY_ROWS for (int i = 0; i < count; ++i) {
      const auto factor = L::spread(v(i));
      UNROLL for (int k = 0; k < kSpans; ++k) held[k].add(
          conjugate(rows[i](L::at(j + k * L::kSpan))), factor);
    }
    UNROLL for (int k = 0; k < kSpans; ++k) sums.set(j / L::kSpan + k, held[k]);
  });
}

// Several rows of a complex tile at once would not fit in a GPU thread's registers.
#if KZ_COMPLEX && !KZ_COLUMNS
#define INNER_TILE ROLLED
#else
#define INNER_TILE INNER
#endif

// out[r](j) += sign * the sum over i in [first, end) of conj(left[i](r)) right[i](j), for the
// kTileRows rows from `row` on and kSpans spans from `column` on.
template <int kSpans, class L, class Out, class In>
INLINE void add_tile(L& layout, const Out& out, Real sign, const In& left, const In& right,
                     int first, int end, int row, int column) {
  layout.prefetch_during(L::kTileRows * kSpans * (end - first));
  typename L::Span sums[L::kTileRows][kSpans] = {};
  const auto fetch = layout.prefetch_in_turns(end - first);
  INNER_TILE for (int i = first; i < end; ++i) {
    fetch(i - first);
    const auto down = L::template tile_row<L::kTileRows>(left[i], row);
    const auto across = L::template tile_row<kSpans>(right[i], column);
    typename L::Span factors[kSpans];
    UNROLL for (int k = 0; k < kSpans; ++k) factors[k] = across(L::at(k * L::kSpan));
    UNROLL for (int r = 0; r < L::kTileRows; ++r) {
      const auto factor = L::spread(conjugate(down(r)));
      UNROLL for (int k = 0; k < kSpans; ++k) {
        sums[r][k] = multiply_add(factor, factors[k], sums[r][k]);
      }
    }
  }
  UNROLL for (int r = 0; r < L::kTileRows; ++r) {
    const auto across = out[row + r] + column;
    UNROLL for (int k = 0; k < kSpans; ++k) across.add(L::at(k * L::kSpan), sign * sums[r][k]);
  }
}

// The columns [begin(row), end) of the rows [first_row, end_row), in tiles that the team's threads
// take in turn. Calls f(Count<spans>, row, column).
template <class L, class Begin, class F>
INLINE void each_tile(int first_row, int end_row, Begin begin, int end, F f) {
  constexpr int kWidth = L::kTileSpans * L::kSpan;
  auto start = [&](int row) { return begin(row) / L::kSpan * L::kSpan; };
  if constexpr (L::kIsOneThread) {
    BY_COLUMNS for (int row = first_row; row < end_row; row += L::kTileRows) {
      if constexpr (L::kNarrowsTiles) {
        for (int column = start(row), spans; column < end; column += spans * L::kSpan) {
          // A tile of one span is short of registers to sum in, so the last two share the rest.
          const int left = (end - column + L::kSpan - 1) / L::kSpan;
          spans = left == L::kTileSpans + 1 ? (left + 1) / 2 : smaller(left, L::kTileSpans);
          if (spans == 1) f(Count<1>{}, row, column);
          if (spans == 2) f(Count<2>{}, row, column);
          if constexpr (L::kTileSpans > 2)
            if (spans == 3) f(Count<3>{}, row, column);
          if constexpr (L::kTileSpans > 3)
            if (spans == 4) f(Count<4>{}, row, column);
        }
      } else {
        BY_COLUMNS for (int column = start(row); column < end; column += kWidth)
            f(Count<L::kTileSpans>{}, row, column);
      }
    }
  } else {
    // The rows shorten evenly, so each pair from the two ends has the same number of tiles.
    auto tiles_in = [&](int row) { return int(unsigned(end - start(row) + kWidth - 1) / kWidth); };
    const int last_row = first_row + (end_row - first_row - 1) / L::kTileRows * L::kTileRows;
    const unsigned in_pair = tiles_in(first_row) + tiles_in(last_row);
    const unsigned tiles = in_pair * ((last_row - first_row) / L::kTileRows + 1) / 2;
    ROLLED for (unsigned tile = L::rank(); tile < tiles; tile += L::size()) {
      const int inward = tile / in_pair * L::kTileRows;
      int row = first_row + inward, place = tile % in_pair;
      if (place >= tiles_in(row)) place -= tiles_in(row), row = last_row - inward;
      f(Count<L::kTileSpans>{}, row, start(row) + place * kWidth);
    }
  }
}
