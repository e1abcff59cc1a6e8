// Fetching the matrix that a thread will need next, a little at a time while its passes compute.
#pragma once

#include "cpu/simd.h"

class Lookahead {
 public:
  // A larger matrix would push the current one out of the core's own cache.
  static void expect(const void* start, i64 bytes) {
    const char* first = static_cast<const char*>(start);
    const i64 part = bytes <= (1 << 19) ? bytes / kStreams : 0;
    shared_ = {first, first + part, part};
  }

  INLINE ~Lookahead() { shared_ = own_; }

  // One line from each quarter: the hardware runs ahead on every stream that it sees.
  INLINE void fetch() {
    if (own_.next >= own_.end) return;
    UNROLL for (int k = 0; k < kStreams; ++k) __builtin_prefetch(own_.next + k * own_.part, 0, 2);
    own_.next += kPackBytes;
  }

 private:
  static constexpr int kStreams = 4;
  struct Range {
    const char *next, *end;
    i64 part;
  };
  static inline thread_local Range shared_;
  Range own_ = shared_;
};
