// The CPU's two layouts for the Gram route; direct/layout.h says what a layout is.
#pragma once

#include "cpu/interleave.h"
#include "cpu/paced_fetch.h"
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
  static constexpr int kColumns = 0, kSpan = kEntries;
  // With their factors, these fill the registers: 16 on AVX2, and 32 on AVX-512.
  static constexpr int kTileRows =
      (KZ_COMPLEX ? 2 : 4) * (kPackBytes == 64 && kEntries > 1 ? 2 : 1);
  static constexpr int kTileSpans =
      (KZ_COMPLEX ? 2 : 3) + (kPackBytes == 64 && kEntries == 1 && !KZ_COMPLEX);
  static constexpr int kSums = KZ_COMPLEX ? 2 : 4, kCombined = kSums;
  static constexpr bool kNarrowsTiles = true, kIsOneThread = true, kHoldsRows = true,
                        kIsPlain = false;

  static constexpr int rank() { return 0; }
  static constexpr int size() { return 1; }
  static INLINE void sync() {}

  // A core's second cache has room for this much of a system's A or b, beside the next one's.
  static constexpr int kEntriesToHold = kL2Bytes / 4 / sizeof(Entry);

  static INLINE int padded_length(int length) { return round_up(length, larger(kSpan, kTileRows)); }
  static INLINE Array array(Arena& arena, int length) {
    return {arena.take<Entry>(padded_length(length))};
  }
  INLINE Array strip(Arena& arena, int, int length) const { return array(arena, length); }
  static INLINE Table<Array> table(Arena& arena, int rows, int side) {
    // Rows that are a multiple of eight lines apart would share a few cache sets.
    int stride = padded_length(side);
    if (stride * sizeof(Entry) % (8 * kLineBytes) == 0)
      stride += larger<int>(kSpan, kLineBytes / sizeof(Entry));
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

  INLINE void prefetch_during(int work) { ahead_.pass(work); }

 protected:
  PacedFetch ahead_;
};

// A row of the matrix that every lane has.
struct SharedRow {
  const Scalar* data;

  INLINE Lanes operator()(int j) const { return in_every_lane(data[j]); }
  INLINE SharedRow operator+(Offset offset) const { return {data + offset}; }
};

// One system in each SIMD lane. There are no reductions, so it suits few columns.
class SystemsInLanes : public OneThread<Lanes, 1>, public SingleEntries {
 public:
  using Magnitude = Pack;
  using Mask = decltype(Pack{} < Pack{});
  static constexpr int kSystems = kLanes, kStrip = kStripRows / 2;
  static constexpr bool kCanShareRows = true;

  INLINE SystemsInLanes(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p),
        adjoint_(adjoint),
        rows_(row_table(arena, held_rows, side)),
        shared_{{is_shared(p) ? arena.take<Scalar>(p.m * p.n) : nullptr}, side},
        held_rows_(held_rows) {}

  static INLINE int rows_to_hold(const Params& p, int side) {
    return is_shared(p) ? 0 : kEntriesToHold / larger(side, 1);
  }
  INLINE bool shares_rows() const { return shared_.start.data; }
  INLINE Table<SharedRow> shared_rows(int first) const {
    return {{shared_[first].data}, shared_.stride};
  }

  template <class V>
  static INLINE V spread(V v) {
    return pinned(v);
  }
  static INLINE bool any(Mask mask) { return lane_bits(mask); }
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
    if (!matrices_[0]) set_up();
    ahead_.begin_step();
    expect_next_group(p_.a.values, int(p_.m), p_.a.row_stride, p_.n);
    expect_next_group(p_.b, 1, p_.m, p_.m), expect_next_group(p_.weights, 1, p_.m, p_.m);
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
    } else if (stride == lead.side && to.stride == lead.side) {
      interleave_vectors(to.start.data, matrices_, first * stride, count * lead.side);
    } else {
      for (int i = 0; i < count; ++i)
        interleave_vectors(to[i].data, matrices_, (first + i) * stride, lead.side);
    }
  }

  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    const Scalar* from[kLanes];
    locate(operand, [&](int l, const Scalar* start) { from[l] = start; });
    interleave_vectors(to.data, from, first, count);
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

  INLINE void report(Mask mask, Array x, const Outcomes<Mask, Pack>& all) const {
    const int n = int(p_.n);
    Scalar* const out = static_cast<Scalar*>(p_.x) + first_ * n;
    if (chosen(mask) != (1u << kLanes) - 1 || p_.m < p_.n) {
      return each_bit(chosen(mask), [&](int l) {
        for (int j = 0; j < n; ++j) out[l * n + j] = get_lane(x.data[j], l);
        const Verdict<bool> own{all.verdict.converged[l] != 0, all.verdict.stalled[l] != 0};
        report_one(p_, first_ + l,
                   {own, all.is_damped[l] != 0, all.passes, all.residual[l], all.condition[l],
                    all.error[l]});
      });
    }
    for (int j = 0; j < n; ++j) {
      Scalar* to = out + j;
      UNROLL for (int l = 0; l < kLanes; ++l)* to = get_lane(x.data[j], l), to += n;
    }
    store_each(p_.status, status_of<Pack>(all.verdict)), store_each(p_.error, all.error);
    store_each(p_.residual, all.residual), store_each(p_.condition, all.condition);
    store_each(p_.sweeps, Pack{} + Real(all.passes)), store_each(p_.rank, Pack{} + Real(n));
  }

  // Entry j of each chosen system's part of an output.
  template <class T, class V>
  INLINE void write(Mask mask, T* out, int length, int j, V values) const {
    each_bit(chosen(mask), [&](int l) { out[(first_ + l) * length + j] = get_lane(values, l); });
  }

  INLINE int hand_on(Mask mask, int passes) const {
    each_bit(chosen(mask), [&](int l) { Outcome::handed_on(passes).report(p_, first_ + l); });
    return count(mask);
  }

 private:
  // One copy of A serves all lanes, if it stays in cache.
  static INLINE bool is_shared(const Params& p) {
    return p.one_matrix && p.m * p.n * i64(sizeof(Scalar)) <= kL2Bytes;
  }
  SEPARATE void set_up() {
    clear(rows_.start, held_rows_ * rows_.stride + kTileRows);  // garbage could be slow denormals
    if (!shares_rows()) return;
    const Source source(p_, first_, adjoint_);
    std::memset(static_cast<void*>(shared_.start.data), 0, p_.m * p_.n * sizeof(Scalar));
    source.each_entry(0, source.height, 0, 1,
                      [&](int i, int j, Scalar a) { shared_[i].set(j, a); });
  }

  // Rows of whole packs are spaced out over the cache sets. Others are left unpadded, so that they
  // are interleaved in one go; a tile that reads on into the next row fills unused entries.
  static INLINE Table<Array> row_table(Arena& arena, int rows, int side) {
    const int stride = side + (side >= 8 && side % kLanes == 0);
    return {array(arena, rows * stride + kTileRows), stride};
  }

  // Each system's part of the operand has that many rows.
  INLINE void expect_next_group(const Operand& operand, int rows, i64 stride, i64 length) {
    if (!operand.stride || operand.index || p_.a.starts || rows * length > kEntriesToHold) return;
    const Scalar* next = item<Scalar>(operand, first_ + kLanes);
    if (rows == 1 || stride == length)
      ahead_.expect(next, kLanes, operand.stride, rows * length);
    else
      for (int l = 0; l < kLanes; ++l)
        ahead_.expect(next + l * operand.stride, rows, stride, length);
  }

  template <class T>
  INLINE void store_each(T* out, Pack values) const {
    typedef T Converted __attribute__((vector_size(kLanes * sizeof(T)), aligned(1)));
    *reinterpret_cast<Converted*>(out + first_) = __builtin_convertvector(values, Converted);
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
  const Table<Vector<Scalar>> shared_;
  const int held_rows_;
  const Scalar* matrices_[kLanes] = {};
  i64 first_ = 0;
  int count_ = 0;
};

// One system, with its columns across the SIMD lanes.
class ColumnsInLanes : public OneThread<Scalar, kLanes> {
 public:
  using Magnitude = Real;
  static constexpr int kSystems = 1, kStrip = kStripRows;
  static constexpr bool kCanShareRows = false;

  INLINE ColumnsInLanes(const Params& p, Arena& arena, int held_rows, int side, bool adjoint)
      : p_(p), adjoint_(adjoint), rows_(table(arena, held_rows, side)), held_rows_(held_rows) {}

  // A matrix that serves many chains need leave no room for the next.
  static INLINE int rows_to_hold(const Params& p, int side) {
    return larger(kStrip, (p.one_matrix ? 2 : 1) * kEntriesToHold / larger(side, 1));
  }
  static INLINE bool shares_rows() { return false; }
  INLINE auto prefetch_in_turns(int turns) { return ahead_.in_turns(turns); }

  static INLINE Full at(int j) { return {j}; }
  static INLINE int index(Full at) { return at.j; }
  template <class V>
  static INLINE auto spread(V v) {
    return pinned(in_every_lane(v));
  }
  template <class V>
  static INLINE auto fold(V v) {
    return ::fold(v);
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
    // After the fit to a sample, the check reads the rows in between.
    if (p_.sample_step) ahead_.expect_in_turns(matrix_, p_.m * p_.a.row_stride);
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
  }

  // What is loaded after these rows: the following strip, or the next chain's rows.
  INLINE void expect_next_rows(int first, int count, bool in_tiles) {
    const Source source(p_, chain_, adjoint_);
    const bool holds_all = held_rows_ >= source.height, is_last = first + count == source.height;
    if (!source.has_plain_rows() || (holds_all && first > 0)) return;
    ahead_.begin_step();
    const i64 stride = p_.a.row_stride;
    const int rows = smaller(held_rows_, source.height);
    const Scalar* next =
        holds_all || is_last ? matrix_ + p_.a.values.stride : source.row(first + count);
    if (in_tiles && stride == source.side)
      ahead_.expect_in_turns(next, rows * stride);
    else
      ahead_.expect(next, rows, stride, source.side);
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

  INLINE void report(bool ends, Array x, const Outcomes<bool, Real>& outcome) const {
    if (!ends) return;
    std::memcpy(static_cast<Scalar*>(p_.x) + chain_ * p_.n, x.data, p_.n * sizeof(Scalar));
    report_one(p_, chain_, outcome);
  }

  template <class T, class V>
  INLINE void write(bool ends, T* out, int length, int j, V value) const {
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
  const int held_rows_;
  const Scalar* matrix_ = nullptr;
  i64 chain_ = 0;
};
