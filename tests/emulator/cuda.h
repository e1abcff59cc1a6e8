// Runs unmodified CUDA source on an x86-64 CPU, with each thread a fiber. A warp runs ahead to its
// next block barrier, and the order of warps and lanes keeps changing, so a missing barrier shows.
// Single-precision kernels run with denormals flushed, as CuPy compiles them.
#include <xmmintrin.h>

#include <cstdlib>
#include <cstring>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

#define KZ_EMULATED
#define __global__
#define __shared__
#define __grid_constant__
#define __launch_bounds__(...)

struct Dim {
  unsigned x;
};
static Dim threadIdx, blockIdx, blockDim;
alignas(64) unsigned long long on_chip[8192];

extern "C" void switch_fiber(void** from, void* to);
asm(".pushsection .text\n.hidden switch_fiber\n.globl switch_fiber\nswitch_fiber:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n.popsection\n");

namespace emulator {

enum Wait { kWarpBarrier, kShuffle, kBlockBarrier, kDone };
enum Outcome { kFine, kDivergent, kSharedOverrun };

struct Fiber {
  void* stack_pointer;
  Wait wait;
  unsigned shuffles, offered[2];
};
static Fiber fibers[1024];
static void* scheduler;
static void (*body)();

static void wait_for(Wait what) {
  fibers[threadIdx.x].wait = what;
  switch_fiber(&fibers[threadIdx.x].stack_pointer, scheduler);
}

static Outcome run_block(std::vector<char>& stacks, size_t stack_bytes) {
  for (unsigned t = 0; t < blockDim.x; ++t) {
    void** top = reinterpret_cast<void**>(stacks.data() + (t + 1) * stack_bytes);
    top[-2] = reinterpret_cast<void*>(+[] { body(), wait_for(kDone); });
    fibers[t] = {top - 8, kWarpBarrier, 0, {}};
  }
  static unsigned noise = 1;
  auto coin = [] { return (noise = noise * 1664525 + 1013904223) >> 31; };
  const unsigned warps = blockDim.x / 32;
  for (;;) {
    for (unsigned k = 0, backwards = coin(); k < warps; ++k) {
      Fiber* warp = fibers + 32 * (backwards ? warps - 1 - k : k);
      do {
        for (unsigned lane = 0, flip = coin() ? 31 : 0; lane < 32; ++lane) {
          threadIdx.x = warp - fibers + (lane ^ flip);
          switch_fiber(&scheduler, fibers[threadIdx.x].stack_pointer);
        }
        for (int lane = 1; lane < 32; ++lane)
          if (warp[lane].wait != warp->wait) return kDivergent;
      } while (warp->wait < kBlockBarrier);
    }
    for (unsigned k = 1; k < warps; ++k)
      if (fibers[32 * k].wait != fibers[0].wait) return kDivergent;
    if (fibers[0].wait == kDone) return kFine;
  }
}

// Shared memory starts as NaN, and what lies beyond the requested bytes must stay so.
static Outcome launch(int blocks, int threads, size_t shared_bytes, void (*kernel)()) {
  constexpr size_t kStackBytes = 1 << 16;
  static std::vector<char> stacks(256 * kStackBytes);
  body = kernel;
  blockDim.x = threads;
  for (int block = blocks - 1; block >= 0; --block) {
    blockIdx.x = block;
    std::memset(on_chip, 0xff, sizeof on_chip);
    ASAN_POISON_MEMORY_REGION(on_chip + shared_bytes / 8, sizeof on_chip - shared_bytes);
    const Outcome outcome = run_block(stacks, kStackBytes);
    ASAN_UNPOISON_MEMORY_REGION(on_chip, sizeof on_chip);
    if (outcome) return outcome;
    for (size_t k = shared_bytes / 8; k < sizeof on_chip / 8; ++k)
      if (~on_chip[k]) return kSharedOverrun;
  }
  return kFine;
}

}  // namespace emulator

// What kernels/reals.h has in PTX: these two see denormals while all else flushes them.
inline double widened(float v) {
  unsigned bits;
  std::memcpy(&bits, &v, 4);
  return bits & 0x7f800000 ? v : (bits >> 31 ? -0x1p-149 : 0x1p-149) * (bits & 0x7fffff);
}
inline float scaled(float scale, float v) {
  const double product = widened(scale) * widened(v), size = __builtin_fabs(product);
  if (!(size < 0x1p-126)) return product;
  const unsigned bits = unsigned(__builtin_rint(size * 0x1p149)) | unsigned(product < 0) << 31;
  std::memcpy(&v, &bits, 4);
  return v;
}

inline void __syncthreads() { emulator::wait_for(emulator::kBlockBarrier); }
inline void __syncwarp() { emulator::wait_for(emulator::kWarpBarrier); }
inline int __clz(unsigned v) { return __builtin_clz(v); }

inline unsigned __shfl_sync(unsigned, unsigned value, int lane) {
  const unsigned self = threadIdx.x, turn = emulator::fibers[self].shuffles++ % 2;
  emulator::fibers[self].offered[turn] = value;
  emulator::wait_for(emulator::kShuffle);
  return emulator::fibers[self / 32 * 32 + lane].offered[turn];
}
inline unsigned __shfl_xor_sync(unsigned mask, unsigned value, int stride) {
  return __shfl_sync(mask, value, threadIdx.x % 32 ^ stride);
}
inline unsigned long long atomicAdd(unsigned long long* counter, unsigned long long amount) {
  return (*counter += amount) - amount;
}
