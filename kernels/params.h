// What a launch receives. gpukacz/_backends/params.py mirrors this layout, and a test compares
// the two. Every field is 8 bytes wide, so no compiler pads it.
#pragma once

using i64 = long long;
using u64 = unsigned long long;

// Chain c reads the item that starts at data + (index ? index[c] : c) * stride elements.
struct Operand {
  const void* data;
  i64 stride;
  const i64* index;
};

struct Matrix {
  Operand values;
  i64 row_stride;      // dense
  const i64* starts;   // CSR
  const int* columns;  // CSR
};

// Shared by all workers of one chunk.
struct Queue {
  u64 claimed;
  u64 finished;
  u64 steps;
};

struct Params {
  Matrix a;
  Matrix adjoint;  // lstsq; without data, each worker transposes its own matrix
  Operand b, x0, lo, hi, seed, damp;
  i64 chains, m, n;
  i64 row_work;  // entries that an average step touches

  double rtol, atol, max_sweeps;
  double check_every;  // in sweeps; 0 lets the solver decide
  double option[2];    // the method's own
  i64 depth;           // directions that the history search may keep
  i64 segment;         // steps between searches while segments are short
  i64 short_sweeps;    // for how long they are
  i64 patience;        // sweeps without progress that are always tolerated
  i64 default_rtol;    // the caller named none

  void* x;
  int* status;
  double* residual;
  double* sweeps;
  i64* steps;
  double* curve;  // [point][chain][sweeps, residual], or null
  i64* curve_length;
  i64 curve_capacity;

  // A worker's bytes are its set-up for A, then one slot for each chain that it runs at once.
  // The *_at fields are byte offsets in a slot; a GPU holds the first near_bytes on chip.
  char* workspace;
  i64 worker_bytes, setup_bytes, slot_bytes, slots;
  i64 stacked;     // each slot has a matrix and a set-up of its own (cpu/stack/)
  i64 aligned_at;  // where the set-up has room for a copy of A, or 0
  i64 memory_at, history_at, cold_at, near_bytes;

  Queue* queue;
  i64 grain;   // chains claimed at a time
  i64 budget;  // work for each worker in this launch, in matrix entries
  i64 resume;  // 0 in a chunk's first launch, when the workspace is still garbage
  i64 stop;    // end every chain at its next check
};

enum Status { kConverged, kMaxSweeps, kStalled, kDiverged, kNonfiniteInput, kStopped };
