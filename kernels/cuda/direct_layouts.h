// The GPU's two layouts for the Gram route; direct/layout.h says what a layout is.
#pragma once

#include "direct/inputs.h"
#include "direct/outcome.h"
#include "direct/products.h"

// In both, a thread holds one entry at a time.
struct ScalarSpans : SingleEntries {
  using Span = Scalar;
  using Magnitude = Real;
  using Array = Vector<Scalar>;
  template <class T>
  using ArrayOf = Vector<T>;
  static constexpr int kSpan = 1, kEntriesToHold = 0;
  static constexpr bool kNarrowsTiles = false, kHoldsRows = false, kCanShareRows = false;
  static constexpr bool kIsPlain = KZ_PLAIN;

  static INLINE int rows_to_hold(const Params&, int) { return 0; }
  static INLINE Array array(Arena& arena, int length) { return {arena.take<Scalar>(length)}; }
  template <class T>
  static INLINE ArrayOf<T> sums(Arena& arena, int length) {
    return {arena.take<T>(length)};
  }
  static INLINE void prefetch_during(int) {}
  static INLINE bool shares_rows() { return false; }

  INLINE Real entry(const Operand& operand, int j) const {
    return real_part(item<Scalar>(operand, chain_)[j]);
  }
  INLINE Real scalar(const Operand& operand) const {
    return operand.data ? Real(*item<double>(operand, chain_)) : 0;
  }
  template <class T, class V>
  INLINE void write(bool ends, T* out, int length, int j, V value) const {
    if (ends && !is_spare_) out[chain_ * length + j] = value;
  }

 protected:
  INLINE bool take_up(const Params& p, i64 chain) {
    const Scalar* earlier = matrix_;
    chain_ = chain, matrix_ = item<Scalar>(p.a.values, chain);
    return matrix_ == earlier;
  }

  const Scalar* matrix_ = nullptr;
  i64 chain_ = 0;
  bool is_spare_ = false;
};

#if KZ_COLUMNS

constexpr int kWarpsInBlock = 2, kStagedRows = sizeof(Scalar) == 4   ? 8
                                               : sizeof(Scalar) == 8 ? 4
                                                                     : 2;
// A thread's part has a strip of A, and then of b, of r and of the weights. With one column, a tile
// reads one entry too far. An odd length keeps the threads in different banks.
constexpr int kRowEntries = kStagedRows * KZ_COLUMNS + 1;
constexpr int kPart = (kRowEntries + 3 * kStagedRows) | 1;
__shared__ Scalar staged[kWarpsInBlock * kWarp * kPart];

// One dense system of KZ_COLUMNS columns for each thread, and no fewer rows. Every loop over the
// columns is unrolled, so the factor and the vectors stay in registers. A warp brings a strip of
// rows of its 32 systems into shared memory together, so that the loads coalesce.
class SystemPerThread : public ScalarSpans {
 public:
  static constexpr int kColumns = KZ_COLUMNS, kSystems = kWarp, kStrip = kStagedRows;
  static constexpr int kTileRows = kColumns > 1 ? kColumns : 2, kTileSpans = kTileRows, kSums = 1;
  static constexpr bool kIsOneThread = true;

  INLINE SystemPerThread(const Params& p, Arena&, int, int, bool) : p_(p) {}

  static constexpr int rank() { return 0; }
  static constexpr int size() { return 1; }
  static INLINE void sync() {}
  static INLINE bool any(bool value) { return __any_sync(kWholeWarp, value); }

  static INLINE Table<Array> table(Arena& arena, int rows, int) {
    return {array(arena, rows * kTileRows), kTileRows};
  }
  template <int>
  static INLINE Array tile_row(Array row, int j) {
    return row + j;
  }
  // The strips of b, of r and of the weights.
  INLINE Array strip(Arena&, int which, int) const {
    return {own_part() + kRowEntries + which * kStrip};
  }

  template <class F>
  static INLINE void each(int first, int end, F f) {
    BY_COLUMNS for (int j = first; j < end; ++j) f(j);
  }
  template <class F>
  static INLINE void each_index(int length, F f) {
    each(0, length, f);
  }
  template <class F>
  static INLINE auto sum(int length, F f) {
    decltype(f(0)) total{};
    each(0, length, [&](int j) { total = total + f(j); });
    return total;
  }
  template <class F>
  static INLINE auto sum_indices(int length, F f) {
    return sum(length, f);
  }
  static INLINE void clear(Array v, int length) {
    each(0, length, [&](int j) { v.set(j, Scalar{}); });
  }

  // Spare threads repeat the last chain.
  INLINE bool open(i64 first, int count) {
    first_ = first, count_ = count, is_spare_ = Warp::rank() >= count;
    return !any(!take_up(p_, first + smaller(Warp::rank(), count - 1)));
  }

  INLINE Table<Array> rows(int) const { return {{is_own() ? own_part() : warp_part()}, kColumns}; }
  INLINE void load_rows(int, int first, int count) const {
    const i64 stride = p_.a.row_stride;
    stage<kStrip * kColumns>(0, p_.a.values, is_own() ? kWarp : 1, count * kColumns,
                             [&](int k) { return (first + k / kColumns) * stride + k % kColumns; });
  }
  INLINE void load_strip(Array, int first, int count) const {
    stage<kStrip>(kRowEntries, p_.b, kWarp, count, [&](int k) { return first + k; });
  }
  INLINE void load_weights(Array, int first, int count) const {
    stage<kStrip>(kRowEntries + 2 * kStrip, p_.weights, kWarp, count,
                  [&](int k) { return first + k; });
  }
  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    each(0, count, [&](int j) { to.set(j, item<Scalar>(operand, chain_)[first + j]); });
  }

  INLINE int count(bool value) const {
    return count_bits(__ballot_sync(kWholeWarp, value && !is_spare_));
  }
  INLINE void report(bool ends, Array x, const Outcomes<bool, Real>& outcome) const {
    if (!ends || is_spare_) return;
    each(0, kColumns, [&](int j) { static_cast<Scalar*>(p_.x)[chain_ * kColumns + j] = x(j); });
    report_one(p_, chain_, outcome);
  }
  INLINE int hand_on(bool wanted, int passes) const {
    if (wanted && !is_spare_) Outcome::handed_on(passes).report(p_, chain_);
    return count(wanted);
  }

 private:
  // Unweighted rows of a shared matrix are staged once, for the whole warp.
  INLINE bool is_own() const { return p_.a.values.stride || (!kIsPlain && p_.weights.data); }
  static INLINE Scalar* warp_part() { return staged + threadIdx.x / kWarp * (kWarp * kPart); }
  static INLINE Scalar* own_part() { return warp_part() + Warp::rank() * kPart; }

  // Entry k of each system's part, from `offset` on, gets entry place(k) of its operand.
  template <int kLength, class Place>
  INLINE void stage(int offset, const Operand& operand, int systems, int length,
                    Place place) const {
    Warp::sync();
    INNER for (int e = Warp::rank(); e < systems * kLength; e += kWarp) {
      const int system = unsigned(e) / kLength, k = unsigned(e) % kLength;
      const Scalar* from = item<Scalar>(operand, first_ + smaller(system, count_ - 1));
      if (k < length) warp_part()[system * kPart + offset + k] = from[place(unsigned(k))];
    }
    Warp::sync();
  }

  const Params& p_;
  i64 first_ = 0;
  int count_ = 0;
};

#else

// One system for each block. Its threads take tiles of the Gram matrix, rows of a strip, or
// columns, whichever the product at hand has.
class SystemPerBlock : public ScalarSpans {
 public:
  // A strip is short, so that 64 columns of float32 still fit in shared memory.
  static constexpr int kColumns = 0, kSystems = 1, kStrip = kWarp;
  static constexpr int kTileRows = 4, kTileSpans = sizeof(Scalar) > 8 ? 2 : 4, kSums = 1;
  static constexpr bool kIsOneThread = false;

  INLINE SystemPerBlock(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p), adjoint_(adjoint), rows_(table(arena, held_rows, side)) {}

  static INLINE int rank() { return Team::rank(); }
  static INLINE int size() { return Team::size(); }
  static INLINE void sync() { Team::sync(); }
  static INLINE bool any(bool value) { return value; }
  static INLINE int count(bool value) { return value; }

  // A tile's entries in one row are aligned, so that they come in one load. An odd number of tiles
  // in the stride spreads the rows of a strip over the banks.
  static INLINE Table<Array> table(Arena& arena, int rows, int side) {
    const int stride = ((side + kTileRows - 1) / kTileRows | 1) * kTileRows;
    return {array(arena, rows * stride), stride};
  }
  template <int kLength>
  struct alignas(Arena::kAlignment) TileRow {
    Scalar entries[kLength];

    INLINE Scalar operator()(int k) const { return entries[k]; }
  };
  template <int kLength>
  static INLINE TileRow<kLength> tile_row(Array row, int j) {
    return *reinterpret_cast<const TileRow<kLength>*>(row.data + j);
  }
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

  INLINE void load_rows(int, int first, int count) const {
    const Source source(p_, chain_, adjoint_);
    sync();
    if (kIsPlain || source.has_plain_rows()) {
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
  using WidestLoad = TileRow<Arena::kAlignment / sizeof(Scalar)>;

  // The threads take the strip's units in turn, across the ends of its rows.
  template <class Unit>
  INLINE void copy_rows(const Scalar* from, int count, int side) const {
    constexpr unsigned kEntries = sizeof(Unit) / sizeof(Scalar);
    const unsigned length = side / kEntries, down = size() / length, across = size() % length;
    unsigned i = rank() / length, j = rank() % length;
    PAIRED for (unsigned unit = rank(); unit < count * length; unit += size()) {
      reinterpret_cast<Unit*>(rows_[i].data)[j] =
          reinterpret_cast<const Unit*>(from + i * p_.a.row_stride)[j];
      i += down, j += across;
      if (j >= length) j -= length, ++i;
    }
  }

  const Params& p_;
  const bool adjoint_;
  const Table<Array> rows_;
};

#endif
