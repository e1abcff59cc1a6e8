// The GPU's layout for any shape; direct/layout.h says what a layout is.
#pragma once

#include "cuda/scalar_spans.h"

// One system for each block. Its threads take tiles of the Gram matrix, rows of a strip, or
// columns, whichever the product at hand has.
class SystemPerBlock : public AlignedTiles, public OneChain {
 public:
  // A strip is short, so that 64 columns of float32 still fit in shared memory.
  static constexpr int kColumns = 0, kSystems = 1, kStrip = kWarp, kCombined = 1;
  static constexpr int kTileSpans = sizeof(Scalar) > 8 ? 2 : 4;

  INLINE SystemPerBlock(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p), adjoint_(adjoint), rows_(table(arena, held_rows, side)) {}

  static INLINE int rank() { return Team::rank(); }
  static INLINE int size() { return Team::size(); }
  static INLINE void sync() { Team::sync(); }
  static INLINE bool any(bool value) { return value; }
  static INLINE int count(bool value) { return value; }

  INLINE Array strip(Arena& arena, int, int length) const { return array(arena, length); }

  template <class F>
  static INLINE void each(int first, int end, F f) {
    ROLLED for (int j = first + rank(); j < end; j += size()) f(j);
  }
  template <class F>
  static INLINE void each_index(int length, F f) {
    for_indices(length, f);
  }
  // Each warp adds up all the terms, which is cheaper than two block barriers.
  template <class F>
  static INLINE auto sum(int length, F f) {
    return Warp::sum(length, f);
  }
  template <class F>
  static INLINE auto sum_indices(int length, F f) {
    return sum(length, f);
  }
  static INLINE void clear(Array v, int length) {
    sync();
    ::clear(v, length);
  }

  INLINE bool open(i64 chain, int) { return take_up(p_, chain); }
  INLINE Table<Array> rows(int) const { return rows_; }
  INLINE Table<Array> given_rows() const { return rows_; }

  INLINE void load_rows(int, int first, int count) const {
    const Source source(p_, chain_, adjoint_);
    sync();
    if (is_in_penalty(p_, first)) {
      const Scalar* from = static_cast<const Scalar*>(p_.penalty) + (first - p_.data_rows) * p_.n;
      each(0, count * source.side,
           [&](int k) { rows_[k / source.side].set(k % source.side, from[k]); });
    } else if (kIsPlain || source.has_plain_rows()) {
      const Scalar* from = source.row(first);
      const u64 offsets =
          reinterpret_cast<u64>(from) | (p_.a.row_stride | source.side) * sizeof(Scalar);
      if (offsets % sizeof(WidestLoad) == 0)
        copy_rows<WidestLoad>(from, count, source.side);
      else
        copy_rows<Scalar>(from, count, source.side);
    } else {
      if (source.is_sparse()) ::clear(rows_.start, count * rows_.stride);
      source.each_entry(first, count, rank(), size(),
                        [&](int i, int j, Scalar a) { rows_[i].set(j, a); });
    }
    sync();
  }
  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    const Scalar* from = item<Scalar>(operand, chain_) + first;
    sync();
    for_indices(count, [&](int j) { to.set(j, from[j]); });
  }
  INLINE void load_strip(Array to, int first, int count) const { load(to, p_.b, first, count); }
  INLINE void load_weights(Array to, int first, int count) const {
    load(to, p_.weights, first, count);
  }

  INLINE void report(bool ends, Array x, const Outcomes<bool, Real>& outcome) const {
    sync();
    if (!ends) return;
    for_indices(int(p_.n), [&](int j) { static_cast<Scalar*>(p_.x)[chain_ * p_.n + j] = x(j); });
    if (rank() == 0) report_one(p_, chain_, outcome);
  }
  INLINE int hand_on(bool wanted, int passes) const {
    if (wanted && rank() == 0) Outcome::handed_on(passes).report(p_, chain_);
    return wanted;
  }

 private:
  using WidestLoad = TileRow<kInLoad>;

  // The threads take the strip's units in turn, across the ends of its rows. Each has a batch of
  // loads in flight before it stores the first.
  template <class Unit>
  INLINE void copy_rows(const Scalar* from, int count, int side) const {
    constexpr unsigned kEntries = sizeof(Unit) / sizeof(Scalar);
    const unsigned length = side / kEntries, down = size() / length, across = size() % length;
    unsigned i = rank() / length, j = rank() % length;
    constexpr int kBatch = 4;
    ROLLED while (i < count) {
      Unit held[kBatch];
      int places[kBatch];
      UNROLL for (int k = 0; k < kBatch; ++k) {
        const bool is_inside = i < count;
        held[k] = reinterpret_cast<const Unit*>(from + (is_inside ? i : 0) *
                                                           p_.a.row_stride)[is_inside ? j : 0];
        places[k] = is_inside ? i * rows_.stride + j * kEntries : -1;
        i += down, j += across;
        if (j >= length) j -= length, ++i;
      }
      UNROLL for (int k = 0; k < kBatch; ++k) if (places[k] >= 0) *
          reinterpret_cast<Unit*>(rows_.start.data + places[k]) = held[k];
    }
  }

  const Params& p_;
  const bool adjoint_;
  const Table<Array> rows_;
};
