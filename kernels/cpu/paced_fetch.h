// Fetching the inputs of the direct route's next step while this one computes.
//
// A burst of prefetches stalls once the core's few line buffers are full. So they are spread over
// the arithmetic, at the pace that would have been right for the step before. They follow
// several streams at once.
#pragma once

#include "base/numbers.h"

class PacedFetch {
 public:
  // Forgets what was expected before.
  INLINE void begin_step() {
    work_before_ = work_, work_ = 0;
    ranges_ = current_ = 0, bursts_ = 0, due_ = kNever;
  }

  INLINE void expect(const Scalar* start, int rows, i64 stride, i64 length) {
    if (stride == length)
      length = stride = (rows * length + kMemoryStreams - 1) / kMemoryStreams,
      rows = kMemoryStreams;
    const int lines = int(length * sizeof(Scalar) / kLineBytes) + 2;  // a row may straddle two more
    const Range range{reinterpret_cast<const char*>(start), stride * i64(sizeof(Scalar)), rows,
                      lines};
    list_[ranges_++] = range;
    if (ranges_ == 1) next_ = range.start, stride_ = range.stride, left_ = lines;
    bursts_ += (rows + kMemoryStreams - 1) / kMemoryStreams * lines;
    interval_ = int(float(work_before_) / float(bursts_));
    due_ = 0;
  }

  // Called before so many vector operations.
  INLINE void pass(int work) {
    if (__builtin_expect((work_ += work) > due_, 0)) catch_up();
  }

  // A tile of many columns takes too long for a burst before it to keep the memory busy. So it can
  // ask for one line of this range in each turn of its own loop.
  INLINE void expect_in_turns(const Scalar* start, i64 length) {
    line_ = reinterpret_cast<const char*>(start), lines_end_ = line_ + length * sizeof(Scalar);
  }

  // Gives a function of the turn. With nothing left to fetch, that stays on a line at hand.
  INLINE auto in_turns(int turns) {
    const i64 pace = line_ < lines_end_ ? kLineBytes : 0;
    const char* first = pace ? line_ : reinterpret_cast<const char*>(this);
    line_ += pace * turns;
    return [=](int turn) {
      asm volatile("");  // or GCC takes this for a function without effects, and drops its calls
      __builtin_prefetch(first + pace * turn, 0, 2);
    };
  }

 private:
  SEPARATE void catch_up() {
    for (; due_ < work_; due_ += interval_) {
      UNROLL for (int k = 0; k < kMemoryStreams; ++k) __builtin_prefetch(next_ + k * stride_, 0, 2);
      next_ += kLineBytes;
      if (--left_ == 0) next_rows();
    }
  }

  static constexpr i64 kNever = i64(1) << 60;
  struct Range {
    const char* start;
    i64 stride;
    int rows, lines;
  };

  INLINE void next_rows() {
    Range* range = list_ + current_;
    range->start += kMemoryStreams * stride_, range->rows -= kMemoryStreams;
    if (range->rows <= 0) ++range, ++current_;
    if (current_ == ranges_)
      due_ = kNever;
    else
      next_ = range->start, stride_ = range->stride, left_ = range->lines;
  }

  Range list_[kLanes + 2];  // the A of each lane, b and the weights
  const char *next_ = nullptr, *line_ = nullptr, *lines_end_ = nullptr;
  i64 stride_ = 0, work_ = 0, work_before_ = 0, due_ = kNever;
  int ranges_ = 0, current_ = 0, left_ = 0, bursts_ = 0, interval_ = 0;
};
