// Row numbers for the steps of a span. Each thread of a warp draws one of the next 32 and asks
// for that row to be brought into L2, so the cost of a draw is shared by 32 steps.
#pragma once

class Draws {
 public:
  INLINE explicit Draws(const Span& span) : span_(span) {}

  INLINE int next(const StoredRows& rows) {
    const int lane = used_ % kWarp;
    if (lane == 0) {
      const int step = used_ + Crew::rank();
      if (step < span_.count) {
        row_ = span_.order.row(span_.first + step);
        if (Crew::index() == 0) rows.prefetch(row_);
      }
    }
    ++used_;
    return __shfl_sync(kWholeWarp, row_, lane);
  }

 private:
  const Span& span_;
  int used_ = 0, row_ = 0;
};
