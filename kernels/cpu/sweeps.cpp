// All the sweeps for one instruction set and scalar type. CMakeLists.txt compiles this file
// once for each, naming the result KZ_ENTRY, and lists the methods' headers for it.
#include "cpu/entry.h"
#include "cpu/standard.h"

// Internal linkage keeps the linker from mixing up code built for different instruction sets.
namespace {

#include "cpu/systems_in_lanes/gk.h"
#include "cpu/targets_in_lanes.h"
#include "method_headers.inc"
#include "sweeps/group_worker.h"
#include "sweeps/lstsq.h"
#include "sweeps/solve.h"

// What follows a worker's slots, when it has several.
class SideBySide : public TargetsInLanes {
 public:
  SideBySide(const Params& p, char* worker, Arena& arena)
      : TargetsInLanes(p, worker, arena), rest_(arena) {}

  template <class Chain>
  void started(int count, Account& account) const {
    forget_targets();
#if !KZ_COMPLEX
    if constexpr (std::is_same_v<Chain, GkInLanes::Chain>) {
      Arena arena = rest_;
      if (p_.own_matrices) GkInLanes(p_, arena, worker_, account).run(count);
      if (!p_.workspace) p_.queue->workspace_bytes = arena.used;
    }
#endif
  }

 private:
  const Arena rest_;
};

// With no workspace, the launcher is only asking how many bytes follow the slots.
template <class Chain>
OUTLINE void run_worker(const Params& p, int index, int* paused) {
  char* worker = p.workspace ? p.workspace + index * p.worker_bytes : nullptr;
  Account account;
  if constexpr (Chain::kProjects) {
    if (p.slots > 1) {
      Arena arena{worker ? slot_start(p, worker, kLanes - 1) + p.slot_bytes : nullptr};
      SideBySide shared(p, worker, arena);
      if (!worker) return p.queue->workspace_bytes = arena.used, shared.started<Chain>(0, account);
      GroupWorker<Chain, SideBySide>(p, shared, account).work(Pause{p, paused});
      return report_paths(p);
    }
  }
  work<Chain>(system_in_slot(p, worker, 0), account, Pause{p, paused});
  report_paths(p);
}

}  // namespace

Worker KZ_ENTRY(const char* kernel) {
#define KZ_NAME(name) \
  if (!std::strcmp(kernel, #name)) return run_worker<SolveChain<method_named::name>>;
#include "method_names.inc"
  return std::strcmp(kernel, "lstsq") ? nullptr : run_worker<LstsqChain>;
}
