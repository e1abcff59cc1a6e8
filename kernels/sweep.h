// Where a chain stands in its sweeps, and what the current segment has tallied.
//
// A segment is the run of steps between two decisions. For the first few sweeps it is short, so
// that a tall system can finish in part of one pass; after that it is a whole sweep.
#pragma once

struct Segment {
  int steps;
  bool whole_sweep, ends_sweep;
  double misfit, gain;
};

struct Cursor {
  Uniform<i64> sweep;
  Uniform<int> position, segment_start, segment_end;
  Uniform<double> misfit, gain;

  INLINE void restart(int size, i64 short_length) {
    sweep = 0;
    position = 0;
    open(size, short_length);
  }

  INLINE int steps_left() const { return segment_end - position; }

  INLINE Span shuffled_steps(int size, u64 seed) const {
    return {sweep_order(kShuffle, size, seed, sweep, nullptr), position, steps_left()};
  }

  INLINE void advance(int count, Tally tally) {
    position = position + count;
    misfit = misfit + tally.misfit;
    gain = gain + tally.gain;
  }

  // Ends the segment that has no steps left, and opens the next.
  INLINE Segment close(int size, i64 short_length, i64 short_sweeps) {
    int steps = segment_end - segment_start;
    Segment done{steps, steps == size, position == size, misfit, gain};
    if (done.ends_sweep) {
      sweep = sweep + 1;
      position = 0;
    }
    open(size, sweep < short_sweeps ? short_length : size);
    return done;
  }

 private:
  INLINE void open(int size, i64 length) {
    int start = position;
    segment_start = start;
    // A small remainder joins this segment: alone, its tally would be mostly noise.
    segment_end = size - start < length + length / 2 ? size : start + int(length);
    misfit = 0;
    gain = 0;
  }
};

// A tally describes the middle of its segment. This carries the trend on to the end.
template <class V>
INLINE V forecast(V estimate, V previous) {
  return estimate < previous ? estimate * root(estimate / previous) : estimate;
}

// Notices when a quantity has not fallen for as long as it took to get there, and then some.
struct Watch {
  Uniform<double> mark, marked_at;

  INLINE void restart(double sweeps) {
    mark = kHuge;
    marked_at = sweeps;
  }

  INLINE bool stalled(double value, double sweeps, i64 patience) {
    if (value < 0.99 * mark) {
      mark = value;
      marked_at = sweeps;
    }
    return sweeps > 2 * marked_at + double(patience);
  }
};

// Counts the restarts in a row that failed to halve a quantity.
struct Strikes {
  Uniform<double> mark;
  Uniform<int> count;

  INLINE void restart() {
    mark = kHuge;
    count = 0;
  }

  INLINE int after_restart(double value) {
    count = value < 0.5 * mark ? 0 : count + 1;
    mark = smaller<double>(mark, value);
    return count;
  }
};
