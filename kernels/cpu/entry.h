// What each build of cpu/sweeps.cpp and cpu/direct.cpp offers to the module.
#pragma once

#include "params.h"

// Runs one worker for one launch. The first worker to spend its budget sets *paused, and the
// others follow, so that none idles.
using Worker = void (*)(const Params& p, int worker, int* paused);

// Returns null for a name that no kernel has.
using FindWorker = Worker (*)(const char* kernel);

// Says whether a worker that has done so much work must pause.
struct Pause {
  const Params& p;
  int* paused;

  __attribute__((always_inline)) bool operator()(i64 work) const {
    if (work >= p.budget) __atomic_store_n(paused, 1, __ATOMIC_RELAXED);
    return __atomic_load_n(paused, __ATOMIC_RELAXED) != 0;
  }
};
