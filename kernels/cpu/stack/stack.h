// What every stack of chains has. They share a seed, and so visit the same rows.
//
// A stack takes over the steps and the searches, up to rounding. Every decision and every check is
// left to each chain's own state machine, and so is the whole chain once anything is unusual.
#pragma once

constexpr int kStackedSweeps = 128;  // a straggler then goes on alone, which is faster

// A worker's slots, of which the first `count` hold chains that have just been started.
struct Crowd {
  const Params& p;
  char* worker;
  Pack* memory;
  Shift& shift;
  int count;
};

template <class Chain>
class Stack {
 protected:
  // Takes the chains that `joins` accepts, once they have had the checks that they ask for.
  template <class F>
  Stack(Crowd crowd, int m, int n, StackedSearch::Shape searched, F joins)
      : p_(crowd.p),
        worker_(crowd.worker),
        shift_(crowd.shift),
        rows_(crowd.memory, m, n),
        search_(crowd.memory, searched, int(p_.depth)) {
    for (int l = 0; l < crowd.count; ++l) {
      serve_checks(chain(l));
      active_ |= (!chain(l).system.idle() && joins(chain(l))) << l;
    }
  }

  INLINE Chain chain(int l) const { return {system_in_slot(p_, worker_, l)}; }
  INLINE Chain lead() const { return chain(__builtin_ctz(active_)); }
  INLINE bool goes_on() const { return active_ && cursor_.sweep < kStackedSweeps; }
  INLINE void leave(int l) { active_ &= ~(1u << l); }

  template <class F>
  INLINE void for_active(F f) const {
    for (unsigned left = active_; left; left &= left - 1) f(__builtin_ctz(left));
  }

  void serve_checks(const Chain& own) const {
    while (!own.system.idle() && own.measuring()) serve_request(own, shift_);
  }

  // Takes up the projections that the chains are about to run. Spare lanes repeat the first.
  void load() {
    const Real *a[kLanes], *b[kLanes], *v[kLanes];
    Pack a_scale, b_scale, shift;
    for (int l = 0; l < kLanes; ++l) {
      const Chain own = active_ >> l & 1 ? chain(l) : lead();
      const Rows rows = own.rows();
      const Projection job = own.projection();
      a[l] = rows.values, b[l] = job.target.values, v[l] = job.x.data;
      a_scale[l] = rows.scale, b_scale[l] = job.target.scale, shift[l] = job.shift;
    }
    rows_.load(a, lead().rows().stride, a_scale, shift);
    stack_vectors(rows_.targets, b, 0, rows_.m);
    for (int i = 0; i < rows_.m; ++i) rows_.targets[i] *= b_scale;
    search_.load(v);
    cursor_ = lead().state().cursor;
    seed_ = lead().system.state().seed;
  }

  // Gives a chain its place and its search, to go on alone.
  void hand_over(int l, const Search& search, Care care) {
    leave(l);
    chain(l).state().cursor = cursor_;
    search_.hand_over(search, l, care);
  }

  void expect_next_stack() const {
    chain(31 - leading_zeros(active_)).system.expect_matrices(kLanes);
  }

  // Runs the cursor's segment, without moving the cursor. Returns the misfit and the gain.
  Pair<Pack, Pack> project() {
    const i64 steps = i64(cursor_.steps_left()) * __builtin_popcount(active_);
    shift_.charge(steps, rows_.n);
    shift_.steps += steps;
    return rows_.project(search_.v(), cursor_.shuffled_steps(rows_.m, seed_));
  }

  Segment close_segment(i64 short_length, i64 short_sweeps) {
    cursor_.advance(cursor_.steps_left(), {});
    return cursor_.close(rows_.m, short_length, short_sweeps);
  }

  const Params& p_;
  char* const worker_;
  Shift& shift_;
  StackedRows rows_;
  StackedSearch search_;
  Cursor cursor_;
  u64 seed_;
  unsigned active_ = 0;
};
