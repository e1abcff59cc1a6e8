// The GPU's team: one thread block. Thread t owns elements t, t + size, ... of every vector, so
// loads coalesce and element-wise work needs no barrier. A crew is one warp of it.
// With KZ_ONE_WARP the block is a single warp and has no block barrier at all.
#pragma once

constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int kWarp = 32, kMaxThreads = 256;

INLINE u64 atomic_add(u64* counter, u64 amount) { return atomicAdd(counter, amount); }
INLINE int leading_zeros(unsigned v) { return __clz(v); }

constexpr int kLineBytes = 128;

INLINE void prefetch_line(const void* address) {
#ifdef __CUDACC_RTC__
  asm volatile("prefetch.global.L2 [%0];" ::"l"(__cvta_generic_to_global(address)));
#endif
}

// Fetches the start of a range into L2.
INLINE void prefetch_bytes(const void* start, i64 bytes) {
  const int end = int(smaller<i64>(bytes, 2048));
  ROLLED for (int k = 0; k < end; k += kLineBytes)
      prefetch_line(static_cast<const char*>(start) + k);
}

// A pointer that was kept in shared memory would otherwise be loaded from as a generic one.
INLINE void assume_global(const void* pointer) {
#ifdef __CUDACC_RTC__
  __builtin_assume(__isGlobal(pointer));
#endif
}

// Other blocks keep the memory busy while one computes, so there is nothing to do.
struct Lookahead {
  static INLINE void expect(const void*, i64) {}
};

template <class T>
INLINE T load(const T* data, int j) {
  return data[j];
}
template <class T>
INLINE T load_guarded(const T* data, int j) {
  return data[j];
}
template <class T>
INLINE void store(T* data, int j, T value) {
  data[j] = value;
}

// Addition commutes, so every thread ends with the same bits and takes the same branches.
template <class V>
INLINE V warp_total(V v) {
  struct Words {
    unsigned word[sizeof(V) / 4];
  };
  UNROLL for (int stride = kWarp / 2; stride > 0; stride /= 2) {
    Words other = bits_as<Words>(v);
    UNROLL for (unsigned& word : other.word) word = __shfl_xor_sync(kWholeWarp, word, stride);
    v = v + bits_as<V>(other);
  }
  return v;
}

// Otherwise the offsets that every loop derives from the rank are computed once, at the start of
// the kernel, and take registers from the steps for all of it.
INLINE int anew(int rank) {
#ifdef __CUDACC_RTC__
  asm volatile("" : "+r"(rank));
#endif
  return rank;
}

template <class Group>
struct Strided {
  template <class F>
  static INLINE void each(int length, F f) {
    ROLLED for (int j = anew(Group::rank()); j < length; j += Group::size()) f(j);
  }

  template <class F>
  static INLINE auto sum(int length, F f) {
    decltype(f(0)) sum{};
    each(length, [&](int j) { sum = sum + f(j); });
    return Group::total(sum);
  }
};

struct Crew : Strided<Crew> {
  static INLINE int rank() { return KZ_ONE_WARP ? threadIdx.x : threadIdx.x % kWarp; }
  static INLINE int size() { return kWarp; }
  static INLINE int index() { return KZ_ONE_WARP ? 0 : threadIdx.x / kWarp; }
  static INLINE int count() { return KZ_ONE_WARP ? 1 : blockDim.x / kWarp; }
  static INLINE void sync() { __syncwarp(); }

  // A shuffle orders no memory, and callers count on a total to do so.
  template <class V>
  static INLINE V total(V v) {
    sync();
    return warp_total(v);
  }
};

#if KZ_ONE_WARP

using Team = Crew;

#else

struct Partial {
  double room[8];
};
__shared__ Partial partials[kMaxThreads / kWarp];

struct Team : Strided<Team> {
  static INLINE int rank() { return threadIdx.x; }
  static INLINE int size() { return blockDim.x; }
  static INLINE void sync() { __syncthreads(); }

  template <class V>
  static INLINE V total(V v) {
    static_assert(sizeof(V) <= sizeof(Partial), "a sum outgrew its place in shared memory");
    v = Crew::total(v);
    if (Crew::count() == 1) return v;
    auto partial = [](int crew) -> V& { return *reinterpret_cast<V*>(partials + crew); };
    if (Crew::rank() == 0) partial(Crew::index()) = v;
    __syncthreads();  // all partial sums are written
    v = partial(0);
    ROLLED for (int crew = 1; crew < Crew::count(); ++crew) v = v + partial(crew);
    __syncthreads();  // all have been read
    return v;
  }
};

#endif

// Every thread calls this, and the leader's value is stored: after all have read the old one,
// and before any reads the new.
template <class T>
INLINE void publish(T& place, T value) {
  Team::sync();
  if (Team::rank() == 0) place = value;
  Team::sync();
}

// Stays in shared memory, like a Uniform.
using Address = char* const&;

// A scalar that the whole team shares. Living in shared memory, a chain's bookkeeping takes no
// registers from the step loop.
template <class T>
struct Uniform {
  T value;

  INLINE operator T() const { return value; }
  INLINE T operator=(T fresh) {
    publish(value, fresh);
    return fresh;
  }
  INLINE void operator+=(T more) { publish(value, value + more); }
  INLINE T operator=(const Uniform& other) { return *this = T(other); }
};
