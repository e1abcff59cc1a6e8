// What the GPU's layouts for the Gram route have in common; direct/layout.h says what a layout is.
#pragma once

#include "direct/inputs.h"
#include "direct/outcome.h"
#include "direct/products.h"

// A thread holds one entry at a time.
struct ScalarSpans : SingleEntries {
  using Span = Scalar;
  using Magnitude = Real;
  using Array = Vector<Scalar>;
  template <class T>
  using ArrayOf = Vector<T>;
  static constexpr int kSpan = 1, kEntriesToHold = 0, kSums = 1;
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
};

// Tables for several threads. A tile's entries in one row are aligned, so that they come in one
// load. An odd number of such loads in the stride spreads the rows of a strip over the banks.
struct AlignedTiles : ScalarSpans {
  static constexpr int kTileRows = 4, kInLoad = Arena::kAlignment / sizeof(Scalar);
  static constexpr bool kIsOneThread = false;

  static constexpr int stride_for(int side) {
    return ((side + kTileRows - 1) / kTileRows * kTileRows / kInLoad | 1) * kInLoad;
  }
  static INLINE Table<Array> table(Arena& arena, int rows, int side) {
    return {array(arena, rows * stride_for(side)), stride_for(side)};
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
};

// The inputs and outputs of the chain that a thread works on.
class OneChain {
 public:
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
  // Returns whether A is that of the last chain, and with it the gaps and the penalty's weight.
  INLINE bool take_up(const Params& p, i64 chain) {
    const Scalar* earlier = matrix_;
    chain_ = chain, matrix_ = item<Scalar>(p.a.values, chain);
    return matrix_ == earlier && !(kReadsPenalty && (p.omits_nan || p.strength.stride));
  }

  const Scalar* matrix_ = nullptr;
  i64 chain_ = 0;
  bool is_spare_ = false;
};
