// Projections on rows that come in the same order in every sweep, as those of a start do.
//
// As in dense.h, a block of steps shares one reduction, by the Gram matrix of its rows. Here the
// same blocks come back, so each is copied once and kept with that matrix. A step is then one dot
// product and one update, and the whole cycle reads one stream from the cache.
#pragma once

#include "cpu/dense.h"

#ifdef KZ_BLOCKED

class CycledRows {
 public:
  // A row needs one register for its dot product and one for its step length.
  static constexpr int kRows = kPackBytes == 64 ? 8 : 4;

  INLINE CycledRows(const DenseRows& rows, const Projection& job)
      : rows_(rows), job_(job), packs_((rows.n + kLanes - 1) / kLanes) {}

  OUTLINE Tally project(const Span& span) const {
    const int end = span.first + span.count, packs = packs_;
    Pack* const x = reinterpret_cast<Pack*>(job_.x.data);
    const Pack place = row_in_block();
    Pack lengths[kRows] = {}, misfit{}, gain{};  // the lengths are still to be applied
    const Pack* earlier = block(span.first / kRows).entries();
    for (int first = span.first / kRows * kRows; first < end; first += kRows) {
      if (first == job_.cycle->rows) copy_block(span.order, first);
      const Block& own = block(first / kRows);
      const Pack* coming = own.entries();
      Pack dots[kRows] = {};
      for (int j = 0; j < packs; ++j, earlier += kRows, coming += kRows) {
        x[j] = moved(x[j], lengths, earlier);
        UNROLL for (int k = 0; k < kRows; ++k) dots[k] += coming[k] * x[j];
      }
      earlier = own.entries();

      // A span may begin and end within a block.
      const auto in_span = (place >= Real(span.first - first)) & (place < Real(end - first));
      Pack t = own.per_w * (own.targets - fold_each(dots));
      solve_in_turn(own, t, in_span, lengths, std::make_integer_sequence<int, kRows>{});
      const Pack r = in_span ? own.w * t : Pack{};
      misfit += r * r, gain += r * t;
    }
    for (int j = 0; j < packs; ++j) x[j] = moved(x[j], lengths, earlier + j * kRows);
    return {fold(misfit) * kRows / kLanes, fold(gain) * kRows / kLanes};
  }

 private:
  // Lane l is about row l % kRows. The entries follow: each row's first pack, then each one's
  // second, and so on.
  struct Block {
    Pack w, per_w, targets;
    Pack overlaps[kRows - 1];  // what a step of length 1 on row k takes from the later lengths

    INLINE Pack* entries() { return reinterpret_cast<Pack*>(this + 1); }
    INLINE const Pack* entries() const { return reinterpret_cast<const Pack*>(this + 1); }
  };
  static_assert(sizeof(Block) <= kRows * kCycledRowBytes, "a block outgrew its place");

  INLINE Block& block(int index) const {
    const i64 bytes = sizeof(Block) + packs_ * kRows * sizeof(Pack);
    return *reinterpret_cast<Block*>(job_.cycle->blocks() + index * bytes);
  }

  static INLINE Pack row_in_block() {
    const Pack numbers = lane_numbers<Pack>();
    return permute(numbers, numbers, [](int l) { return l % kRows; });
  }

  static INLINE Pack moved(Pack x, const Pack (&lengths)[kRows], const Pack* entries) {
    Pack other = lengths[0] * entries[0];  // two sums hide the latency
    UNROLL for (int k = 1; k < kRows; k += 2) x += lengths[k] * entries[k];
    UNROLL for (int k = 2; k < kRows; k += 2) other += lengths[k] * entries[k];
    return x + other;
  }

  // t holds the lengths that the steps would have if each came first. This makes them the true
  // ones.
  template <class Mask, int... kRow>
  static INLINE void solve_in_turn(const Block& own, Pack& t, Mask in_span, Pack (&lengths)[kRows],
                                   std::integer_sequence<int, kRow...>) {
    auto step = [&](int k, Pack length) {
      lengths[k] = length;
      if (k < kRows - 1) t = in_span ? t - own.overlaps[k] * length : Pack{};
    };
    t = in_span ? t : Pack{};
    (step(kRow, permute(t, t, [](int l) { return l / kRows * kRows + kRow; })), ...);
  }

  SEPARATE void copy_block(const Order& order, int first) const {
    int index[2 * kRows + 16];
    const int count = smaller(2 * kRows, rows_.m - first);
    draw_rows(order, first, count, index);
    for (int k = count; k < 2 * kRows; ++k) index[k] = index[k - 1];  // no span reaches these
    Input<Real> given[2 * kRows];  // these rows, and the next block's
    for (int k = 0; k < 2 * kRows; ++k) given[k] = rows_.row(index[k]).values;
    Block& own = block(first / kRows);
    Pack* const entries = own.entries();
    Team::each(rows_.n, [&](auto at) {
      Pack* to = entries + unsigned(at.j) / kLanes * kRows;
      UNROLL for (int k = 0; k < kRows; ++k) {
        to[k] = given[k](at);
        __builtin_prefetch(given[kRows + k].data + at.j, 0, 2);
      }
    });

    const Pack place = row_in_block();
    const int packs = packs_;
    Pack gram[kRows], w{};
    UNROLL for (int k = 0; k < kRows; ++k) {
      Pack sums[kRows] = {};
      for (int j = 0; j < packs; ++j) {
        const Pack* column = entries + j * kRows;
        UNROLL for (int i = k; i < kRows; ++i) sums[i] += column[k] * column[i];
      }
      __builtin_prefetch(given[kRows + k].data + rows_.n - 1, 0, 2);
      gram[k] = fold_each(sums);
      w = place == Real(k) ? gram[k] : w;
    }
    own.w = usable(w), own.per_w = reciprocal(own.w);
    for (int l = 0; l < kLanes; ++l) own.targets[l] = job_.target(index[l % kRows]);
    for (int k = 0; k < kRows - 1; ++k)
      own.overlaps[k] = place > Real(k) ? own.per_w * gram[k] : Pack{};
    job_.cycle->rows = first + kRows;
  }

  const DenseRows rows_;
  const Projection& job_;
  const int packs_;
};

#endif
