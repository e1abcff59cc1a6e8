// Row numbers for the steps of a span. Each thread of a warp draws one of the next 32, so a batch
// of steps shares the cost of a draw. The last few are there to be prefetched, and are drawn again.
#pragma once

// Needed once in a batch, which does not earn it a dozen registers.
__shared__ Span undrawn;

class Draws {
 public:
  INLINE explicit Draws(const Span& span) { publish(undrawn, span); }

  // Returns how many steps `next` can now supply.
  INLINE int open(const StoredRows& rows) {
    const int first = undrawn.first, left = undrawn.count, steps = smaller(left, kWarp - kAhead);
    if (left == 0) return 0;
    row_ = undrawn.order.row(first + smaller(Crew::rank(), left - 1));
    // Where a sparse row lies has to be loaded first, too slow a thing to wait for in every step.
    if (KZ_SPARSE && Crew::index() == 0) rows.prefetch(row_);
    publish(undrawn.first, first + steps);
    publish(undrawn.count, left - steps);
    used_ = 0;
    return steps;
  }

  // A row's way from memory takes a few steps. Asking any earlier would only crowd L2.
  INLINE int next(const StoredRows& rows) {
#if !KZ_SPARSE
    const int coming = __shfl_sync(kWholeWarp, row_, used_ + kAhead);
    const int j = Team::rank() * int(kLineBytes / sizeof(Scalar));
    if (j < rows.n) prefetch_line(rows.row(coming).values.data + j);
#endif
    return __shfl_sync(kWholeWarp, row_, used_++);
  }

 private:
  static constexpr int kAhead = 4;
  int used_, row_;
};
