// The GPU's layouts for tall systems of KZ_COLUMNS columns, several in each warp; direct/layout.h
// says what a layout is. Every loop over the columns is unrolled. The warp brings a strip of rows
// of all its systems into shared memory together, so that the loads coalesce.
#pragma once

#include "cuda/scalar_spans.h"
#include "direct/cholesky.h"

constexpr int kWarpsInBlock = 2;

// kSize neighbouring threads that share one system. Its tables are in shared memory.
template <int kSize>
struct Lanes : AlignedTiles {
  static constexpr int kColumns = KZ_COLUMNS, kCombined = (kColumns + kSize - 1) / kSize;
  static constexpr int kTileSpans = sizeof(Scalar) > 4 ? 2 : 4;
  static constexpr int kStride = stride_for(kColumns);

  static INLINE int rank() { return threadIdx.x % kSize; }
  static constexpr int size() { return kSize; }
  static INLINE void sync() { Warp::sync(); }

  template <class F>
  static INLINE void each(int first, int end, F f) {
    UNROLL for (int j = first; j < end; j += kSize) if (j + rank() < end) f(j + rank());
  }
  template <class F>
  static INLINE void each_index(int length, F f) {
    each(0, length, f), sync();
  }
  template <class F>
  static INLINE auto sum(int length, F f) {
    decltype(f(0)) total{};
    each_index(length, [&](int j) { total = total + f(j); });
    return lanes_total<1, kSize>(total);
  }
  template <class F>
  static INLINE auto sum_indices(int length, F f) {
    return sum(length, f);
  }
  static INLINE void clear(Array v, int length) {
    sync(), each_index(length, [&](int j) { v.set(j, Scalar{}); });
  }

  // The last thread's block of columns may reach beyond the end.
  template <class T>
  static INLINE ArrayOf<T> sums(Arena& arena, int length) {
    return {arena.take<T>(round_up(length, kCombined))};
  }
};

// One thread has a system to itself. Its vectors are in registers.
struct OneLane : ScalarSpans {
  static constexpr int kColumns = KZ_COLUMNS, kCombined = kColumns, kStride = kColumns;
  static constexpr int kTileRows = kColumns > 1 ? kColumns : 2, kTileSpans = kTileRows;
  static constexpr bool kIsOneThread = true;

  static constexpr int rank() { return 0; }
  static constexpr int size() { return 1; }
  static INLINE void sync() {}

  static INLINE Table<Array> table(Arena& arena, int rows, int) {
    return {array(arena, rows * kTileRows), kTileRows};
  }
  template <int>
  static INLINE Array tile_row(Array row, int j) {
    return row + j;
  }

  template <class F>
  static INLINE void each(int first, int end, F f) {
    UNROLL for (int j = first; j < end; ++j) f(j);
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
};

#if KZ_LANES == 1
using SystemTeam = OneLane;
#else
using SystemTeam = Lanes<KZ_LANES>;
#endif

// Sizes in entries. A thread that has a factor in its registers gets a short strip, as its part of
// shared memory limits how many warps there are. With one column, its tile reads one entry too far.
constexpr int kSector = 32 / sizeof(Scalar);
constexpr int kStagedRows = kSector * (KZ_LANES > 4 ? 4 : KZ_LANES > 1 || kSharesFactor ? 2 : 1);
constexpr int kRowStride = kSharesFactor ? Lanes<kWarp>::kStride : SystemTeam::kStride;
constexpr int kRowEntries = kStagedRows * kRowStride + (KZ_LANES == 1 && !kSharesFactor);
// b and the weights come in longer pieces than a strip, or most of their sectors would come twice.
constexpr int kPiece = kStagedRows * (KZ_LANES > 1 ? 1 : KZ_PLAIN || kSharesFactor ? 2 : 3);
// A system's part starts with a strip of A, and then has b, r and the weights.
constexpr int kTargetsAt = kSharesFactor ? 0 : kRowEntries, kResidualsAt = kTargetsAt + kPiece;
constexpr int kWeightsAt = kResidualsAt + kStagedRows;
constexpr int kStagedEntries = kWeightsAt + (KZ_PLAIN || kSharesFactor ? 0 : kPiece);

// Rows that all of a warp's systems have in common are staged once.
struct alignas(Arena::kAlignment) CommonRows {
  Scalar entries[kRowEntries];
};
__shared__ CommonRows common_rows[kWarpsInBlock];

class SystemsInWarp : public SystemTeam, public OneChain {
 public:
  static constexpr int kSystems = kWarp / KZ_LANES, kStrip = kStagedRows;

  // The parts of the warp's systems lie `part` entries apart, from `start` on.
  INLINE static Scalar* start_of_parts(const Params& p);
  INLINE static int part_length(const Params& p);
  static INLINE int system() { return Warp::rank() / KZ_LANES; }

  INLINE SystemsInWarp(const Params& p, Arena&, int, int, bool)
      : p_(p), parts_(start_of_parts(p)), own_(parts_ + system() * part_length(p)) {}

  static INLINE bool any(bool value) { return __any_sync(kWholeWarp, value); }
  INLINE int count(bool value) const {
    return count_bits(__ballot_sync(kWholeWarp, value && !is_spare_ && rank() == 0));
  }

  INLINE Array strip(Arena&, int which, int) const {
    return {own_ + (which == 0 ? kTargetsAt : which == 1 ? kResidualsAt : kWeightsAt)};
  }

  // Spare threads repeat the last chain.
  INLINE bool open(i64 first, int count) {
    first_ = first, is_spare_ = system() >= count;
    return !any(!take_up(p_, first + smaller(system(), count - 1)));
  }

  INLINE Table<Array> given_rows() const {
    return {{has_own_rows_ ? own_ : common_rows[Warp::index()].entries}, kRowStride};
  }
  INLINE Table<Array> rows(int) const {
    return !kIsPlain && has_weights(p_) ? Table<Array>{{own_}, kRowStride} : given_rows();
  }

  INLINE void load_rows(int, int first, int count) {
    const bool is_penalty = is_in_penalty(p_, first);
    const i64 stride = is_penalty ? kColumns : p_.a.row_stride;
    const Scalar* from =
        is_penalty ? static_cast<const Scalar*>(p_.penalty) + (first - p_.data_rows) * kColumns
                   : matrix_ + first * stride;
    auto place = [](unsigned k) { return k + k / kColumns * (kRowStride - kColumns); };
    auto source = [&](unsigned k) { return k + k / kColumns * (stride - kColumns); };
    Scalar* const common = common_rows[Warp::index()].entries;
    has_own_rows_ = !kSharesFactor && p_.a.values.stride && !is_penalty;
    if (has_own_rows_)
      stage<kStrip * kColumns, kSystems>(parts_, place, from, source, count * kColumns);
    else if (kIsPlain || is_penalty || !p_.a.starts)
      stage<kStrip * kColumns, 1>(common, place, from, source, count * kColumns);
    else
      scatter(common, first, count);
  }
  INLINE void load_strip(Array to, int first, int) const {
    load_piece(to, kTargetsAt, p_.b, first);
  }
  INLINE void load_weights(Array to, int first, int) const {
    load_piece(to, kWeightsAt, p_.weights, first);
  }
  INLINE void load(Array to, const Operand& operand, int first, int count) const {
    sync();
    each_index(count, [&](int j) { to.set(j, item<Scalar>(operand, chain_)[first + j]); });
  }

  INLINE void report(bool ends, Array x, const Outcomes<bool, Real>& outcome) const {
    Scalar* const out = static_cast<Scalar*>(p_.x) + first_ * kColumns;
    ends &= !is_spare_;
    // x goes through the parts, so that the stores coalesce too.
    Warp::sync();
    each(0, kColumns, [&](int j) { own_[j] = x(j); });
    Warp::sync();
    const unsigned ending = __ballot_sync(kWholeWarp, ends);
    INNER for (unsigned e = Warp::rank(); e < kSystems * kColumns; e += kWarp) {
      if (ending >> (e / kColumns * KZ_LANES) & 1)
        out[e] = parts_[e / kColumns * part_length(p_) + e % kColumns];
    }
    if (ends && rank() == 0) report_one(p_, chain_, outcome);
  }
  INLINE int hand_on(bool wanted, int passes) const {
    if (wanted && !is_spare_ && rank() == 0) Outcome::handed_on(passes).report(p_, chain_);
    return count(wanted);
  }

 private:
  // For each of kCount systems and each k, entry source(k) after its `from` goes to place(k) of its
  // part, up to `length`. With no branch between them, the loads of a batch are all in flight
  // before its first store.
  template <int kLength, int kCount, class Place, class From>
  INLINE void stage(Scalar* to, Place place, const Scalar* from, From source, int length) const {
    constexpr int kLeast = kLength > 16 ? 32 : kLength > 8 ? 16 : kLength > 4 ? 8 : 4;
    constexpr int kWidth =
        kLeast > kWarp / kCount ? kLeast : kWarp / kCount;  // threads for a system
    constexpr int kEach = (kLength + kWidth - 1) / kWidth, kTurns = kCount * kWidth / kWarp;
    constexpr int kInFlight = sizeof(Scalar) > 8 ? 4 : 8;
    constexpr int kDown = kTurns < kInFlight ? kTurns : kInFlight;
    constexpr int kAcross = kInFlight / kDown < kEach ? kInFlight / kDown : kEach;
    const unsigned lane = anew(Warp::rank());
    Warp::sync();
    ROLLED for (int turn = 0; turn < kTurns; turn += kDown) {
      const char* starts[kDown];
      Scalar* ends[kDown];
      UNROLL for (int t = 0; t < kDown; ++t) {
        const int owner = (turn + t) * (kWarp / kWidth) + lane / kWidth;
        starts[t] =
            reinterpret_cast<const char*>(kCount > 1 ? from_lane(from, owner * KZ_LANES) : from);
        ends[t] = to + owner * part_length(p_);
      }
      ROLLED for (unsigned first = lane % kWidth; first < length; first += kAcross * kWidth) {
        auto entry = [&](int e) { return smaller<unsigned>(first + e * kWidth, length - 1); };
        Scalar held[kAcross][kDown];
        UNROLL for (int e = 0; e < kAcross; ++e) {
          const i64 offset = source(entry(e)) * i64(sizeof(Scalar));
          UNROLL for (int t = 0; t < kDown; ++t) held[e][t] =
              from_global<Scalar>(starts[t] + offset);
        }
        UNROLL for (int e = 0; e < kAcross; ++e) {
          const bool is_inside = e == 0 || first + e * kWidth < length;
          const int at = place(entry(e));
          UNROLL for (int t = 0; t < kDown; ++t) if (is_inside) ends[t][at] = held[e][t];
        }
      }
    }
    Warp::sync();
  }

  INLINE void load_piece(Array to, int offset, const Operand& operand, int first) const {
    if (kPiece > kStrip && first % kPiece) {
      UNROLL for (int i = 0; i < kStrip; ++i) to.set(i, to(first % kPiece + i));
      return;
    }
    auto same = [](unsigned k) { return k; };
    stage<kPiece, kSystems>(parts_ + offset, same, item<Scalar>(operand, chain_) + first, same,
                            smaller(kPiece, data_height(p_) - first));
  }

  // Of a sparse matrix, which all systems share.
  INLINE void scatter(Scalar* to, int first, int count) const {
    const int i = Warp::rank() % kStrip;
    Warp::sync();
    Warp::each(kRowEntries, [&](int k) { to[k] = Scalar{}; });
    Warp::sync();
    Source(p_, chain_, false)
        .each_entry(first + i, i < count, Warp::rank() / kStrip, kWarp / kStrip,
                    [&](int, int j, Scalar a) { to[i * kRowStride + j] = a; });
    Warp::sync();
  }

  const Params& p_;
  Scalar *const parts_, *const own_;
  i64 first_ = 0;
  bool has_own_rows_ = false;
};

#if KZ_LANES == 1

// An odd length keeps the threads in different banks.
constexpr int kThreadPart = kStagedEntries | 1;
__shared__ Scalar thread_parts[kWarpsInBlock][kWarp * kThreadPart];

INLINE Scalar* SystemsInWarp::start_of_parts(const Params&) { return thread_parts[Warp::index()]; }
INLINE int SystemsInWarp::part_length(const Params&) { return kThreadPart; }

#else

// The launcher knows the size of a part from a dry run.
INLINE int SystemsInWarp::part_length(const Params& p) {
  return int(p.slot_bytes) / int(sizeof(Scalar));
}
INLINE Scalar* SystemsInWarp::start_of_parts(const Params& p) {
  return reinterpret_cast<Scalar*>(on_chip) + Warp::index() * kSystems * part_length(p);
}

#endif

#if KZ_SHARES_FACTOR

// One factor for all of a warp's systems. The warp makes it together, and each thread applies it to
// its own vectors.
class SharedCholesky : public Cholesky<Lanes<kWarp>> {
  using Maker = Lanes<kWarp>;

 public:
  struct alignas(Arena::kAlignment) Room {
    Scalar entries[(2 * (KZ_COLUMNS + 3) + 1) * Maker::kStride];
  };

  INLINE SharedCholesky(const Params& p, Arena&, int side) : SharedCholesky(p, in_room(), side) {}

  template <class Rows>
  INLINE void add_rows(SystemsInWarp&, const Rows& rows, int count) const {
    Maker maker;
    Cholesky::add_rows(maker, rows, count);
  }
  INLINE void factor(SystemsInWarp&, Real penalty, bool from_copy) const {
    Maker maker;
    Cholesky::factor(maker, penalty, from_copy);
  }

 private:
  INLINE SharedCholesky(const Params& p, Arena&& arena, int side) : Cholesky(p, arena, side) {}
  static INLINE Arena in_room();
};
__shared__ SharedCholesky::Room factor_rooms[kWarpsInBlock];
INLINE Arena SharedCholesky::in_room() {
  return {reinterpret_cast<char*>(factor_rooms + Warp::index())};
}

#endif
