// The Cholesky factor of a Gram matrix G = R^H R, kept as its inverse W = R^-H.
//
// Row k of both comes from one recurrence, which is elimination on [G | I]:
//   [R | W](k) = ([G | I](k) - sum over i < k of conj(R(i, k)) [R | W](i)) / R(k, k).
// The inverse costs as much as the factor. It gives the condition number, which the pivots alone
// do not, and it turns each triangular solve into a product.
#pragma once

#include "direct/products.h"

template <class L>
struct Cholesky {
  using Array = typename L::Array;
  using Magnitude = typename L::Magnitude;
  using Span = typename L::Span;

  Known<int, L::kColumns != 0, L::kColumns> side;
  Table<Array> upper;  // G, then R
  Table<Array> lower;  // W
  Array norms;         // the roots of G's diagonal
  // A path of damping values on one matrix forms G once, and keeps a copy.
  // So does a search for the unknowns at their bounds.
  Known<bool, L::kIsPlain || L::kColumns != 0, kSearchesBounds> has_copy;
  Array undamped;

  INLINE Cholesky(const Params& p, Arena& arena, int side)
      : side(side),
        upper(L::table(arena, round_up(side, L::kTileRows), side)),
        lower(L::table(arena, round_up(side, L::kTileRows), side)),
        norms(L::array(arena, side)),
        has_copy(p.many_damps && p.one_matrix),
        undamped(L::array(arena, has_copy ? side * upper.stride : 0)) {}

  INLINE bool keeps_gram() const { return has_copy; }
  INLINE void clear() const { L::clear(upper.start, round_up(side, L::kTileRows) * upper.stride); }

  // G += rows^H rows, on and above the diagonal.
  template <class Rows>
  INLINE void add_rows(L& layout, const Rows& rows, int count) const {
    each_tile<L>(
        0, side, [](int row) { return row; }, side,
        [&](auto spans, int row, int column) {
          add_tile<decltype(spans)::value>(layout, upper, 1, rows, rows, 0, count, row, column);
        });
    L::sync();
  }

  // Factors G + penalty I. If that is not positive definite, W fills with NaN. An unknown that
  // `is_held` gets an infinite pivot, which leaves its row and column of W at 0.
  INLINE void factor(L& layout, Magnitude penalty, bool from_copy, Array is_held = {}) const {
    if (has_copy) {
      const Array from = from_copy ? undamped : upper.start,
                  to = from_copy ? upper.start : undamped;
      L::each(0, side * upper.stride, [&](auto at) { to.set(at, from(at)); });
      L::sync();
    }
    L::clear(lower.start, round_up(side, L::kTileRows) * lower.stride);
    L::clear(norms, side);
    L::each_index(side, [&](int k) {
      const Magnitude diagonal = real_part(upper[k](k)) + penalty;
      upper[k].set(k, as_entry(diagonal));
      if constexpr (kSearchesBounds)
        if (is_held.data && is_held(k) != 0) upper[k].set(k, Real(infinity()));
      lower[k].set(k, as_entry(Magnitude{} + 1));
      norms.set(k, as_entry(root(diagonal)));
    });
    BY_COLUMNS for (int first = 0; first < side; first += L::kTileRows) {
      if (first > 0) subtract_earlier_rows(layout, first);
      const int end = smaller<int>(first + L::kTileRows, side);
      BY_COLUMNS for (int k = first; k < end; ++k) {
        layout.prefetch_during(kRootWork + 2 * L::kTileRows * (side / L::kSpan + 1));
        finish_row(first, k);
      }
    }
  }

  // The squared Frobenius norms of W, and of W for G scaled to a unit diagonal.
  INLINE Pair<Magnitude, Magnitude> inverse_squares() const {
    return L::sum(side, [&](auto at) {
      decltype(abs2(norms(at))) column{};
      BY_COLUMNS for (int i = L::index(at); i < side; ++i) column += abs2(lower[i](at));
      return pair(column, column * abs2(norms(at)));
    });
  }

  // An entry of G^-1.
  INLINE auto inverse(int j, int k) const {
    decltype(norms(0)) sum{};
    BY_TABLES for (int i = j; i < side; ++i) sum = sum + conjugate(lower[i](j)) * lower[i](k);
    return sum;
  }

  // fit = W g
  template <class User>
  INLINE void apply(User& layout, Array g, Array fit) const {
    dot_rows<PlainSum>(layout, lower, side, side, g, Magnitude{},
                       [&](int i, auto sum) { fit.set(i, sum); });
  }

  // solution = W^H fit
  template <class User, class Sums>
  INLINE void apply_adjoint(User& layout, Array fit, Sums sums, Array solution) const {
    User::each(0, side, [&](auto at) { sums.set(L::index(at) / L::kSpan, PlainSum<Span>{}); });
    User::sync();
    combine_rows(layout, lower, side, side, fit, sums);
    User::each(0, side, [&](auto at) { solution.set(at, sums(L::index(at) / L::kSpan).sum); });
    User::sync();
  }

 private:
  static constexpr int kRootWork = 80;  // operations that a root and a division last for

  INLINE void subtract_earlier_rows(L& layout, int first) const {
    auto subtract = [&](bool in_inverse, auto spans, int column) {
      const Table<Array> out = in_inverse ? lower : upper;
      add_tile<decltype(spans)::value>(layout, out, -1, upper, out, in_inverse ? column : 0, first,
                                       first, column);
    };
    // W has the columns before `first`, and R the rest. A team's tiles never straddle the two, so
    // it takes them all at once. For one thread, a loop over both keeps the code small.
    ROLLED for (int part = 0; part < (L::kIsOneThread ? 2 : 1); ++part) {
      each_tile<L>(
          first, first + 1, [&](int) { return L::kIsOneThread && !part ? first : 0; },
          part ? first : int(side),
          [&](auto spans, int, int column) {
            subtract(L::kIsOneThread ? part : column < first, spans, column);
          });
    }
    L::sync();
  }

  // Scales row k, and subtracts it from the rest of its block of rows.
  INLINE void finish_row(int first, int k) const {
    const Magnitude scale = 1 / root(real_part(upper[k](k)));
    const int later = smaller<int>(first + L::kTileRows, side) - 1 - k;
    Span factors[L::kTileRows - 1];
    UNROLL for (int r = 0; r < L::kTileRows - 1; ++r) if (r < later) factors[r] =
        L::spread(-scale * conjugate(upper[k](k + 1 + r)));
    L::sync();
    auto finish = [&](const Table<Array>& table, int begin, int end) {
      // A loop must have a fixed length of its own for every compiler to unroll it whole.
      constexpr bool kIsFixed = L::kColumns != 0;
      L::each(kIsFixed ? 0 : begin, kIsFixed ? L::kColumns : end, [&](auto at) {
        if (kIsFixed && (L::index(at) < begin || L::index(at) >= end)) return;
        const Span entry = scale * table[k](at);
        table[k].set(at, entry);
        UNROLL for (int r = 0; r < L::kTileRows - 1; ++r) {
          if (r < later)
            table[k + 1 + r].set(at, multiply_add(factors[r], entry, table[k + 1 + r](at)));
        }
      });
    };
    finish(upper, k + 1, side);
    finish(lower, 0, k + 1);
    L::sync();
  }
};
