// The CPU's two layouts for the Gram route; direct/products.h says what a layout is.
#pragma once

#include "cpu/interleave.h"
#include "direct/inputs.h"
#include "direct/outcome.h"
#include "direct/products.h"

// What is the same in both: one thread, and tables of Entry in its workspace.
template <class Entry, int kEntries>
class OneThread {
 public:
  using Span = Lanes;
  using Array = Vector<Entry>;
  template <class T>
  using ArrayOf = Vector<T>;
  static constexpr int kColumns = 0, kSpan = kEntries, kStrip = kStripRows;
  // With their factors, these fill the 16 registers of AVX2.
  static constexpr int kTileRows = KZ_COMPLEX ? 2 : 4, kTileSpans = KZ_COMPLEX ? 2 : 3;
  static constexpr int kSums = KZ_COMPLEX ? 2 : 4;
  static constexpr bool kNarrowsTiles = true, kIsOneThread = true, kHoldsRows = true;

  static constexpr int rank() { return 0; }
  static constexpr int size() { return 1; }
  static INLINE void sync() {}

  // A quarter of a core's second cache, or all of it when the matrix serves many chains.
  static INLINE int rows_to_hold(const Params& p, int side) {
    const i64 bytes = p.a.values.stride ? 1 << 17 : 1 << 19;
    return int(larger<i64>(kStrip, bytes / (i64(sizeof(Entry)) * larger(side, 1))));
  }

  static INLINE int padded_length(int length) { return round_up(length, larger(kSpan, kTileRows)); }
  static INLINE Array array(Arena& arena, int length) {
    return {arena.take<Entry>(padded_length(length))};
  }
  INLINE Array strip(Arena& arena, int, int length) const { return array(arena, length); }
  static INLINE Table<Array> table(Arena& arena, int rows, int side) {
    // Rows that are a multiple of 512 bytes apart would share a few cache sets.
    int stride = padded_length(side);
    if (stride * sizeof(Entry) % 512 == 0) stride += larger<int>(kSpan, 64 / sizeof(Entry));
    return {array(arena, rows * stride), stride};
  }
  template <int>
  static INLINE Array tile_row(Array row, int j) {
    return row + j;
  }
  template <class T>
  static INLINE ArrayOf<T> sums(Arena& arena, int length) {
    return {arena.take<T>(round_up(length, kSpan) / kSpan)};
  }

  static INLINE void clear(Array v, int length) {
    for (int j = 0; j < length; j += kSpan) {
      store_pack(reinterpret_cast<Real*>(v.data + j), Pack{});
      if (KZ_COMPLEX) store_pack(reinterpret_cast<Real*>(v.data + j) + kLanes, Pack{});
      asm("");  // or it becomes a call of memset, which costs more than these few stores
    }
  }
  template <class F>
  static INLINE void each_index(int length, F f) {
    for (int j = 0; j < length; ++j) f(j);
  }
  template <class F>
  static INLINE auto sum_indices(int length, F f) {
    return ::sum_indices(length, f);
  }

  // Called between pieces of work: fetches a little of the rows that come next.
  INLINE void meanwhile() {
    const char* end = smaller(ahead_ + ahead_step_, ahead_end_);
    for (const char* line = ahead_; line < end; line += 64) __builtin_prefetch(line, 0, 2);
    ahead_ = end;
  }

 protected:
  // `turns` is about how often `meanwhile` will be called until they are needed.
  INLINE void expect(const Scalar* start, i64 entries, i64 turns) {
    ahead_ = reinterpret_cast<const char*>(start);
    ahead_end_ = ahead_ + entries * i64(sizeof(Scalar));
    ahead_step_ = (unsigned(entries * sizeof(Scalar)) / unsigned(turns) | 63) + 1;
  }

 private:
  const char *ahead_ = nullptr, *ahead_end_ = nullptr;
  i64 ahead_step_ = 0;
};

// One system in each SIMD lane. There are no reductions, so it suits few columns.
class SystemsInLanes : public OneThread<Lanes, 1> {
 public:
  using Magnitude = Pack;
  using Mask = decltype(Pack{} < Pack{});
  static constexpr int kSystems = kLanes;

  // The rows are not padded: a tile that reads on into the next row fills unused entries.
  INLINE SystemsInLanes(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p), adjoint_(adjoint), rows_{array(arena, held_rows * side + kTileRows), side} {}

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
  template <class V>
  static INLINE auto lane(V v, int l) {
    return v[l];
  }
  static INLINE bool any(Mask mask) { return lane_bits(mask); }
  static INLINE void clear_padding(Array, int) {}
  template <class F>
  static INLINE void each(int first, int end, F f) {
    for (int j = first; j < end; ++j) f(j);
  }
  template <class F>
  static INLINE auto sum(int length, F f) {
    decltype(f(0)) even{}, odd{};
    int j = 0;
    for (; j < length - 1; j += 2) even = even + f(j), odd = odd + f(j + 1);
    return j < length ? even + odd + f(j) : even + odd;
  }

  // Takes up `count` chains; spare lanes repeat the last. Returns whether they have the same
  // matrices as the chains before.
  INLINE bool open(i64 first, int count) {
    first_ = first, count_ = count;
    bool same = true;
    locate(p_.a.values, [&](int l, const Scalar* matrix) {
      same &= matrix == matrices_[l];
      matrices_[l] = matrix;
    });
    return same;
  }

  INLINE Table<Array> rows(int place) const { return {rows_[place], rows_.stride}; }

  INLINE void load_rows(int place, int first, int count) {
    const Source lead(p_, first_, adjoint_);
    const Table<Array> to = rows(place);
    const i64 stride = p_.a.row_stride;
    if (!lead.has_plain_rows()) {
      if (lead.is_sparse()) clear(to.start, count * to.stride);
      for (int l = 0; l < kLanes; ++l)
        Source(p_, chain(l), adjoint_).each_entry(first, count, 0, 1, [&](int i, int j, Scalar a) {
          set_lane(to[i].data[j], l, a);
        });
    } else if (stride == lead.side) {
      interleave_vectors(to.start.data, matrices_, first * stride, count * lead.side);
    } else {
      for (int i = 0; i < count; ++i)
        interleave_vectors(to[i].data, matrices_, (first + i) * stride, lead.side);
    }
    // The next group's matrices follow this one's; each strip fetches its share of them.
    const i64 apart = p_.a.values.index ? 0 : p_.a.values.stride;
    if (lead.has_plain_rows() && apart == lead.height * stride && apart * kLanes < 1 << 16)
      expect(matrices_[0] + (apart + first * stride) * kLanes, count * stride * kLanes,
             lead.side * lead.side / 24 + (count == lead.height ? 4 : 1));
  }

  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    const Scalar* from[kLanes];
    locate(operand, [&](int l, const Scalar* start) { from[l] = start; });
    interleave_vectors(to.data, from, first, count);
    if (!operand.index && operand.stride < 1024)
      prefetch_range(from[0] + (operand.stride + first) * kLanes, count * kLanes);
  }

  INLINE void load_strip(Array to, int first, int count) const { load(to, p_.b, first, count); }
  INLINE void load_weights(Array to, int first, int count) const {
    load(to, p_.weights, first, count);
  }

  INLINE Pack entry(const Operand& operand, int j) const {
    Pack v;
    for (int l = 0; l < kLanes; ++l) v[l] = real_part(item<Scalar>(operand, chain(l))[j]);
    return v;
  }

  INLINE Pack scalar(const Operand& operand) const {
    Pack v{};
    if (operand.data)
      for (int l = 0; l < kLanes; ++l) v[l] = Real(*item<double>(operand, chain(l)));
    return v;
  }

  INLINE int count(Mask mask) const { return count_bits(chosen(mask)); }

  template <class F>
  INLINE void report(Mask mask, Array x, F outcome) const {
    const int n = int(p_.n);
    for (unsigned left = chosen(mask); left; left &= left - 1) {
      const int l = lowest_bit(left);
      Scalar* out = static_cast<Scalar*>(p_.x) + (first_ + l) * n;
      for (int j = 0; j < n; ++j) out[j] = get_lane(x.data[j], l);
      outcome(l).report(p_, first_ + l);
    }
  }

  // Entry j of each chosen system's part of an output.
  template <class T, class V>
  INLINE void write(Mask mask, T* out, int length, int j, V values) const {
    for (unsigned left = chosen(mask); left; left &= left - 1)
      out[(first_ + lowest_bit(left)) * length + j] = get_lane(values, lowest_bit(left));
  }

  INLINE int hand_on(Mask mask, int passes) const {
    for (unsigned left = chosen(mask); left; left &= left - 1)
      Outcome::handed_on(passes).report(p_, first_ + lowest_bit(left));
    return count(mask);
  }

 private:
  static INLINE void prefetch_range(const Scalar* start, int entries) {
    for (int k = 0; k < entries; k += 64 / sizeof(Scalar)) __builtin_prefetch(start + k, 0, 2);
  }
  // Calls f(l, the start of lane l's part of the operand).
  template <class F>
  INLINE void locate(const Operand& operand, F f) const {
    if (operand.index || count_ < kLanes) {
      for (int l = 0; l < kLanes; ++l) f(l, item<Scalar>(operand, chain(l)));
    } else {
      const Scalar* first = item<Scalar>(operand, first_);
      UNROLL for (int l = 0; l < kLanes; ++l) f(l, first + l * operand.stride);
    }
  }
  INLINE i64 chain(int l) const { return first_ + smaller(l, count_ - 1); }
  INLINE unsigned chosen(Mask mask) const { return lane_bits(mask) & ((1u << count_) - 1); }

  const Params& p_;
  const bool adjoint_;
  const Table<Array> rows_;
  const Scalar* matrices_[kLanes] = {};
  i64 first_ = 0;
  int count_ = 0;
};

// One system, with its columns across the SIMD lanes.
class ColumnsInLanes : public OneThread<Scalar, kLanes> {
 public:
  using Magnitude = Real;
  static constexpr int kSystems = 1;

  INLINE ColumnsInLanes(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p), adjoint_(adjoint), rows_(table(arena, held_rows, side)) {}

  static INLINE Full at(int j) { return {j}; }
  static INLINE int index(Full at) { return at.j; }
  template <class V>
  static INLINE auto spread(V v) {
    return in_every_lane(v);
  }
  template <class V>
  static INLINE auto fold(V v) {
    return ::fold(v);
  }
  template <class V>
  static INLINE V lane(V v, int) {
    return v;
  }
  static INLINE bool any(bool value) { return value; }
  static INLINE int count(bool value) { return value; }
  static INLINE void clear_padding(Array v, int length) {
    if (length % kLanes) v.set(Full{length / kLanes * kLanes}, Lanes{});
  }
  template <class F>
  static INLINE void each(int first, int end, F f) {
    for (int j = first / kLanes * kLanes; j < end; j += kLanes) f(Full{j});
  }
  template <class F>
  static INLINE auto sum(int length, F f) {
    decltype(f(Full{})) total{};
    each(0, length, [&](Full at) { total = total + f(at); });
    return ::fold(total);
  }

  INLINE bool open(i64 chain, int) {
    const Scalar* earlier = matrix_;
    chain_ = chain, matrix_ = item<Scalar>(p_.a.values, chain);
    return matrix_ == earlier;
  }

  INLINE Table<Array> rows(int place) const { return {rows_[place], rows_.stride}; }

  INLINE void load_rows(int place, int first, int count) {
    const Source source(p_, chain_, adjoint_);
    const Table<Array> to = rows(place);
    if (!source.has_plain_rows()) {
      clear(to.start, count * to.stride);
      source.each_entry(first, count, 0, 1, [&](int i, int j, Scalar a) { to[i].set(j, a); });
      return;
    }
    for (int i = 0; i < count; ++i) copy_in(to[i], source.row(first + i), source.side);
    // The next strip, which after the last one is most likely the next chain's first.
    const int tiles = source.side * source.side / (2 * kTileRows * kTileSpans * kLanes) + 1;
    if (p_.a.row_stride == source.side)
      expect(source.row(first + count), i64(kStrip) * source.side, tiles);
  }

  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    copy_in(to, item<Scalar>(operand, chain_) + first, count);
  }
  INLINE void load_strip(Array to, int first, int count) const { load(to, p_.b, first, count); }
  INLINE void load_weights(Array to, int first, int count) const {
    load(to, p_.weights, first, count);
  }
  INLINE Real entry(const Operand& operand, int j) const {
    return real_part(item<Scalar>(operand, chain_)[j]);
  }
  INLINE Real scalar(const Operand& operand) const {
    return operand.data ? Real(*item<double>(operand, chain_)) : 0;
  }

  template <class F>
  INLINE void report(bool ends, Array x, F outcome) const {
    if (!ends) return;
    std::memcpy(static_cast<Scalar*>(p_.x) + chain_ * p_.n, x.data, p_.n * sizeof(Scalar));
    outcome(0).report(p_, chain_);
  }

  template <class T>
  INLINE void write(bool ends, T* out, int length, int j, T value) const {
    if (ends) out[chain_ * length + j] = value;
  }

  INLINE int hand_on(bool wanted, int passes) const {
    if (wanted) Outcome::handed_on(passes).report(p_, chain_);
    return wanted;
  }

 private:
  static INLINE void copy_in(Array to, const Scalar* from, int length) {
    Team::each(length, [&](auto at) { to.set(at, load_guarded(from, at)); });
  }

  const Params& p_;
  const bool adjoint_;
  const Table<Array> rows_;
  const Scalar* matrix_ = nullptr;
  i64 chain_ = 0;
};
