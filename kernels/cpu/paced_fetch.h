// Fetching the inputs of the direct route's next step while this one computes.
//
// A burst of prefetches stalls once the core's few line buffers are full. So they are spread over
// the arithmetic, at the pace that would have been right for the step before. They follow four
// streams at once, which the memory serves half as fast again as one.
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
      length = stride = (rows * length + kStreams - 1) / kStreams, rows = kStreams;
    const int lines = int(length * sizeof(Scalar) / 64) + 2;  // a row may straddle two more
    const Range range{reinterpret_cast<const char*>(start), stride * i64(sizeof(Scalar)), rows,
                      lines};
    list_[ranges_++] = range;
    if (ranges_ == 1) next_ = range.start, stride_ = range.stride, left_ = lines;
    bursts_ += (rows + kStreams - 1) / kStreams * lines;
    interval_ = int(float(work_before_) / float(bursts_));
    due_ = 0;
  }

  // Called before so many vector operations.
  INLINE void pass(int work) {
    if (__builtin_expect((work_ += work) > due_, 0)) catch_up();
  }

 private:
  SEPARATE void catch_up() {
    for (; due_ < work_; due_ += interval_) {
      UNROLL for (int k = 0; k < kStreams; ++k) __builtin_prefetch(next_ + k * stride_, 0, 2);
      next_ += 64;
      if (--left_ == 0) next_rows();
    }
  }

  static constexpr int kStreams = 4;
  static constexpr i64 kNever = i64(1) << 60;
  struct Range {
    const char* start;
    i64 stride;
    int rows, lines;
  };

  INLINE void next_rows() {
    Range* range = list_ + current_;
    range->start += kStreams * stride_, range->rows -= kStreams;
    if (range->rows <= 0) ++range, ++current_;
    if (current_ == ranges_)
      due_ = kNever;
    else
      next_ = range->start, stride_ = range->stride, left_ = range->lines;
  }

  Range list_[kLanes + 2];  // the A of each lane, b and the weights
  const char* next_ = nullptr;
  i64 stride_ = 0, work_ = 0, work_before_ = 0, due_ = kNever;
  int ranges_ = 0, current_ = 0, left_ = 0, bursts_ = 0, interval_ = 0;
};

// A tile of many columns takes too long for a burst before it to keep the memory busy. So it also
// asks for one line in each turn of its own loop.
class LineFetch {
 public:
  INLINE void expect(const Scalar* start, i64 length) {
    next_ = reinterpret_cast<const char*>(start), end_ = next_ + length * sizeof(Scalar);
  }

  // Gives a function of the turn. With nothing left to fetch, that stays on a line at hand.
  INLINE auto take(int turns) {
    const i64 pace = next_ < end_ ? 64 : 0;
    const char* first = pace ? next_ : reinterpret_cast<const char*>(this);
    next_ += pace * turns;
    return [=](int turn) {
      asm volatile("");  // or GCC takes this for a function without effects, and drops its calls
      __builtin_prefetch(first + pace * turn, 0, 2);
    };
  }

 private:
  const char *next_ = nullptr, *end_ = nullptr;
};
