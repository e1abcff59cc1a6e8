// One kernel of sweeps, chosen by the macros KZ_CHAIN, KZ_REAL, KZ_COMPLEX, KZ_STORAGE, KZ_ONE_WARP
// and KZ_GROUP. The launcher puts the method's header before this file.
//
// Threads: a block is a worker (sweeps/worker.h) and runs one chain at a time, from set-up to its
// last check. Blocks take chains from a queue, so the grid is no larger than the device can hold.
// With KZ_ONE_WARP a block is one warp and keeps its hot vectors in that many registers a thread
// (warp_rows.h). Otherwise it has one to eight warps (team.h), and with KZ_GROUP it runs several
// chains (targets_in_lanes.h).
//
// Memory: each chain has a slot in the global workspace, ordered from hot to cold: scalars,
// vectors of length n, vectors of length m, search directions. The first p.near_bytes of it live in
// shared memory during a launch, and go back to the slot if the launch ends in mid-chain.
#include "sweeps/group_worker.h"
#include "sweeps/solve.h"
#if KZ_GROUP
#include "cuda/targets_in_lanes.h"
#else
__shared__ char* worker_memory;
__shared__ char* slot_memory[1];
#endif

__shared__ Account account;

// The bounds are a way to say KZ_REGISTERS that every version of NVRTC understands.
extern "C" __global__ void __launch_bounds__(kMaxThreads, (1 << 16) / (kMaxThreads * KZ_REGISTERS))
    run_chains(const __grid_constant__ Params p) {
  constexpr int kSlots = sizeof slot_memory / sizeof(char*);
  char* const near = reinterpret_cast<char*>(on_chip);
  if (!p.workspace) {
    if (Team::rank() != 0) return;
    worker_memory = slot_memory[0] = near;  // addresses are formed from them, but not used
    p.queue->needs = KZ_CHAIN{{p, worker_memory, slot_memory[0], near}}.needs();
    return;
  }
  auto spent = [&](i64 done) { return done >= p.budget; };
  auto move_words = [](char* to, const char* from, i64 bytes) {
    for_indices(int(bytes / 8), [&](int k) {
      reinterpret_cast<u64*>(to)[k] = reinterpret_cast<const u64*>(from)[k];
    });
  };
  publish(worker_memory, p.workspace + blockIdx.x * p.worker_bytes);
  ROLLED for (int l = 0; l < kSlots; ++l) {
    publish(slot_memory[l], worker_memory + p.setup_bytes + l * p.slot_bytes);
    if (p.resume) move_words(near + l * kScalarBytes, slot_memory[l], p.near_bytes);
  }
#if KZ_GROUP
  TargetsInLanes shared(p, near);
  GroupWorker<KZ_CHAIN, TargetsInLanes>(p, shared, account).work(spent);
#else
  work<KZ_CHAIN>({p, worker_memory, slot_memory[0], near}, account, spent);
#endif
  Team::sync();
  ROLLED for (int l = 0; l < kSlots; ++l) {
    char* const own = near + l * kScalarBytes;
    const bool is_idle = reinterpret_cast<SystemState*>(own)->chain < 0;
    move_words(slot_memory[l], own, is_idle ? kScalarBytes : p.near_bytes);
  }
}
