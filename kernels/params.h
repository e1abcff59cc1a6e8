// What a launch receives. gpukacz/_backends/native/params.py reads the structs from this file, so
// keep to plain declarations. Every field is 8 bytes wide, and no compiler pads it.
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

// How the entries of an Operand are stored, if a kernel converts them itself (cpu/series.h).
struct Series {
  i64 step, type;
};

// As in gpukacz/_matrices/decomposition.py. The tables are by rows.
struct Decomposition {
  const double* matrix;
  const double* basis;
  const double* directions;
  const double* spectrum;
  const double* squared_norms;
  const double* covariance;
  const double* variances;
  const double* roots;
  const double* pinned;
  i64 rows_used, rank;
};

// As in gpukacz/_matrices/beam.py, with the work of one launch (storage/beam.h).
struct Beam {
  const double* views;
  const double* offsets;
  const int* rays;
  const int* classes;
  const int* order;  // of the views to visit
  void* sinogram;
  i64 size, stride, ray_count, class_count, view_count, task;
};

// A kernel's answer to a launch without a workspace (base/workspace.h).
struct Needs {
  u64 bytes;                        // that it lays out for itself
  u64 common_bytes, own_bytes;      // on chip, for a block and for each of its warps
  u64 column_vectors, row_vectors;  // in a slot of the sweeps
  u64 traits;                       // of their method, as bits (sweeps/method.h)
};

// Shared by all workers of one chunk.
struct Queue {
  u64 claimed;
  u64 finished;
  u64 steps;
  u64 unconverged;  // of the finished ones
  u64 lost_rank;    // counted on a GPU, which saves reading every chain's condition
  u64 paths;        // the CPU's fast paths that ran (cpu/paths.h)
  Needs needs;
};

// Of a system that is too long for one GPU block to scan within a launch.
struct Extents {
  double a_peak, b_peak, b_norm_by_peak;
};

// A worker of the sweeps has its set-ups for A, then one slot for each chain that it runs at once.
// Either the slots share one set-up, or each has its own.
// Sizes are in bytes and lengths in entries.
struct Layout {
  i64 worker_bytes, setup_bytes, slot_bytes, slots, setups;
  i64 weights_length;  // of the four arrays of a Weighing in the set-up
  i64 copy_at;         // where the set-up has room for a copy of A or of its adjoint, or 0
  i64 column_length, row_length;             // of the two kinds of vector in a slot
  i64 rows_at, directions_at, residuals_at;  // the parts of a slot, after the column vectors
};

struct Params : Layout {
  Matrix a;
  Matrix adjoint;  // for column sweeps, unless the set-up has room for it
  Operand b, x0, lo, hi, seed, damp;
  Operand weights;          // if set, of the rows; 0 drops a row, whatever it holds
  Operand atols;            // if set, each chain's own atol
  Operand extents;          // if set, each chain's Extents
  const double* a_peak;     // if set, the largest entry of a shared A
  const double* row_norms;  // if set, the squared norm of each of its rows
  Matrix c;                 // if set, of an equality
  Operand d;
  const void* penalty;  // if set, the rows from data_rows on, dense; a GPU's Gram route reads it
  Operand strength;     // the damping that goes with that
  Decomposition decomposition;  // this and the next two lines are for products
  Series b_form, weights_form;
  i64 omits_nan, takes_weights;
  const int* places;  // of the columns in a band; the next line is for that too
  i64 band, longest_column, stored;
  i64 flat_bounds;  // a chain's bounds are the same for all its unknowns
  i64 data_rows;    // the rows after these are a penalty's
  Beam beam;
  i64 chains, m, n;
  i64 one_matrix, many_damps;  // in the whole batch; a stride may be 0 for one chunk alone
  i64 one_system;              // on the CPU: all its chains have the same b too
  i64 shares_rows;             // a worker's chains visit the same rows of it, and read each once
  i64 equalities;              // the rows of c
  i64 row_work, column_work;   // entries that an average step touches; of a whole direct solve

  double rtol, atol, rcond;
  i64 widens;         // A is in single precision, and the kernel in double (cpu/widened.h)
  i64 default_rtol;   // the caller named none
  i64 fixed_length;   // rtol and atol are 0
  i64 least_squares;  // the call is lstsq, not solve
  i64 is_start;       // x is all that is wanted, and the sweeps will check it
  i64 sample_step;    // if set, that start is fitted to rows this far apart, and checked at once
  i64 single;         // the caller's data is in single precision

  double max_sweeps;
  i64 has_fallback;    // a chain that will not converge within those is factored instead
  double check_every;  // in sweeps; 0 lets the solver decide
  double options[4];   // the method's own
  i64 search_length;   // entries in a search direction
  i64 depth;           // directions that the search may keep
  i64 segment;         // steps between searches while segments are short
  i64 short_sweeps;    // for how long they are
  i64 patience;        // sweeps without progress that are always tolerated

  void* x;
  int* status;
  double* residual;
  double* sweeps;
  i64* steps;
  int* rank;
  double* condition;
  float* error;
  bool* determined;       // or null; it starts as true, for each unknown of each chain
  void* standard_errors;  // or null; likewise the next four
  double* sigma;
  int* dof;
  void* covariance;
  double* curve;  // [point][chain][sweeps, residual]
  i64* curve_length;
  i64 curve_capacity;

  char* workspace;
  i64 holds_x;     // a GPU has the x of a group of chains on chip
  i64 near_bytes;  // of each slot, which a GPU holds on chip
  Queue* queue;
  i64 grain;   // chains claimed at a time
  i64 budget;  // work for each worker in this launch, in matrix entries
  i64 resume;  // 0 in a chunk's first launch, when the workspace is still garbage
  i64 stop;    // end every chain at its next check
};

constexpr int kSetupBytes = 64;    // the scalars at the start of a set-up
constexpr int kScalarBytes = 512;  // and of a slot
// Between slots on chip, which puts their scalars in different banks.
constexpr int kTeamGapBytes = 16;
constexpr int kStepOverhead = 64;  // what a step costs beyond its entries, in entries

// kHandedOn never reaches the caller: a later kernel takes the chain.
enum Status {
  kHandedOn = -1,
  kConverged,
  kMaxSweeps,
  kStalled,
  kDiverged,
  kNonfiniteInput,
  kStopped,
  kInfeasible
};
