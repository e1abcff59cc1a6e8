// The chain of `solve`: when to check, when to stop, and what to return.
//
// A chain is a state machine that asks for one pass at a time, a run or a measurement. Whoever
// drives it (worker.h, cpu/lanes.h) may pause between any two.
#pragma once

constexpr int kFirstCheck = 8;  // sweeps, whatever the estimates say
constexpr int kMaxStrikes = 3, kMaxRecoveries = 24;
constexpr int kCheapSteps = 8192;  // until then, another try costs next to nothing
constexpr double kBlowUp = 1e3;

// What a method leaves unsaid. See methods/rk.h for the smallest complete one.
struct MethodDefaults {
  struct State {};
  // A residual far above the best one makes the chain go back there and call `recover`.
  static constexpr bool kCanDiverge = false;
  // A run of fixed length returns its last iterate even if an earlier one was better.
  static constexpr bool kKeepsLast = false;
  // Its runs are exactly `projection(system, state)`, so chains that share A can run side by side.
  static constexpr bool kProjects = false;

  template <class S>
  static INLINE void start(const System&, S&) {}
  template <class S>
  static INLINE void recover(const System&, S&) {}
  // Called at least once before each run, with the steps that are left in the segment.
  template <class S>
  static INLINE void prepare(const System&, S&, const Span&) {}
  // Returns true if the method gives up its course, and wants its iterate checked.
  template <class S>
  static INLINE bool end_segment(const System&, S&, const Segment&, i64 /*sweeps*/,
                                 int /*strikes*/) {
    return false;
  }
};

// Prepares sampling in proportion to the squared row norms, once for each matrix.
OUTLINE void weigh_rows(const System& system) {
  if (system.setup().has_weights) return;
  accumulate_weights(system.rows(), system.weights(), [](auto row) { return squared_norm(row); });
  system.setup().has_weights = 1;
}

INLINE Order row_order(const System& system, int kind, i64 sweep) {
  return sweep_order(kind, system.m(), system.state().seed, sweep, system.weights());
}

template <class Method>
struct SolveChain {
  static constexpr bool kProjects = Method::kProjects;
  enum Due { kObserve = 1, kJudge = 2, kGaveUp = 4, kRetried = 8 };

  struct State {
    SystemState system;
    Cursor cursor;
    Watch watch;
    Strikes strikes;
    Uniform<int> due, started, recoveries;
    Uniform<i64> max_steps, check_steps, next_check, earliest_check;
    Uniform<double> best, estimate;
    typename Method::State method;
  };

  System system;

  INLINE State& state() const { return system.scalars<State>(); }
  INLINE bool measuring() const { return state().due != 0; }
  INLINE bool on_columns() const { return false; }
  INLINE Rows rows() const { return system.rows(); }
  INLINE i64 row_work() const { return system.p.row_work; }
  INLINE Measurement measurement() const { return {system.x(), system.target()}; }
  INLINE Projection projection() const { return Method::projection(system, state().method); }

  OUTLINE void start(i64 chain) const {
    const Params& p = system.p;
    State& s = state();
    Start from = system.load(chain);
    if (from == kBadInput) return system.finish(kNonfiniteInput, system.x(), 0, 0);
    system.expect_matrices(1);
    s.cursor.restart(system.m(), p.segment);
    s.watch.restart(0);
    s.strikes.restart();
    s.started = 0;
    s.recoveries = 0;
    s.estimate = s.system.b_norm;
    s.max_steps = in_steps(p.max_sweeps);
    s.check_steps = p.check_every > 0 ? larger(in_steps(p.check_every), i64(1)) : 0;
    s.earliest_check = 0;
    schedule_check();
    // At x = 0 the residual is b, so the first pass over A can wait until it may be the last.
    bool known = from == kFromZero && s.system.b_norm > s.system.tolerance;
    s.best = known ? double(s.system.b_norm) : kHuge;
    copy(system.best(), system.x(), system.n());
    if (known) system.record(0, s.system.b_norm);
    s.due = known && s.max_steps > 0 && !p.stop ? 0 : kJudge;
  }

  INLINE Span span() const {
    const Params& p = system.p;
    State& s = state();
    if (!s.started) {
      Method::start(system, s.method);
      s.started = 1;
    }
    Span steps{Method::order(system, s.method, s.cursor.sweep), s.cursor.position,
               s.cursor.steps_left()};
    Method::prepare(system, s.method, steps);
    i64 limit = s.check_steps ? smaller<i64>(s.next_check, s.max_steps) : s.max_steps;
    steps.count =
        int(smaller<i64>(smaller(steps.count, longest_span(p.row_work)), limit - s.system.steps));
    return steps;
  }

  INLINE Tally run(const Span& span) const {
    if constexpr (kProjects)
      return project(rows(), span, projection());
    else
      return Method::run(system, state().method, span, state().cursor.sweep);
  }

  OUTLINE void ran(int count, Tally tally) const {
    const Params& p = system.p;
    State& s = state();
    const i64 steps = s.system.steps + count;
    s.system.steps = steps;
    s.cursor.advance(count, tally);
    int due =
        steps >= s.max_steps || p.stop || (s.check_steps && steps >= s.next_check) ? kJudge : 0;
    if (s.cursor.steps_left() == 0) {
      Segment segment = s.cursor.close(system.m(), p.segment, p.short_sweeps);
      if (segment.ends_sweep && s.cursor.sweep == kFirstCheck) system.align_rows();
      if (worth_a_check(root(segment.misfit * system.m() / segment.steps))) due |= kJudge;
      if (Method::end_segment(system, s.method, segment, s.cursor.sweep, s.strikes.count))
        due |= kJudge | kGaveUp;
      if (system.wants_point(double(s.cursor.sweep))) due |= kObserve;
    }
    if (due) ask_for_check(due);
  }

  INLINE void ask_for_check(int due) const {
    system.round_to_output();
    state().due = due;
  }

  INLINE bool check_is_due(double expected_residual) const {
    State& s = state();
    if (s.check_steps || (system.fixed() && !Method::kCanDiverge)) return false;
    return s.system.steps >= s.next_check ||
           (expected_residual <= s.system.tolerance && s.system.steps >= s.earliest_check);
  }

  OUTLINE void measured(double squares) const {
    const Params& p = system.p;
    State& s = state();
    const int due = s.due;
    const double residual = root(squares);
    const double sweeps = system.m() ? double(s.system.steps) / system.m() : 0;
    int status = -1;
    if (!is_finite(residual) && (due & kJudge)) {
      if (!system.matrix_is_finite()) {
        status = kNonfiniteInput;
      } else if (s.best == kHuge && !(due & kRetried)) {
        system.abandon_guess();
        s.due = kJudge | kRetried;
        return;
      }
    }
    s.due = 0;
    if (p.check_every == 0 ? system.wants_point(sweeps) : true) system.record(sweeps, residual);
    // Recording a curve must not change what a run of fixed length returns.
    if (residual < s.best && ((due & kJudge) || !system.fixed())) {
      s.best = residual;
      copy(system.best(), system.x(), system.n());
    }
    if (!(due & kJudge)) return;
    if (status < 0) status = verdict(residual, sweeps, due & kGaveUp);
    if (status < 0) return schedule_check();

    bool last = system.fixed() && status == kMaxSweeps && is_finite(residual) &&
                (Method::kKeepsLast || residual <= 2 * s.best);
    double returned = last ? residual : double(s.best);
    if (status != kNonfiniteInput && meets_tolerance(returned)) status = kConverged;
    system.finish(status, last ? system.x() : system.best(), returned, sweeps);
  }

 private:
  INLINE i64 in_steps(double sweeps) const { return i64(smaller(sweeps * system.m() + 0.5, 4e18)); }

  INLINE bool meets_tolerance(double residual) const {
    return residual * kMargin <= state().system.tolerance;
  }

  INLINE void schedule_check() const {
    State& s = state();
    const i64 steps = s.system.steps, every = s.check_steps;
    if (!every)
      s.next_check = steps + larger(kFirstCheck * system.p.m, steps / 4);
    else if (steps == 0 || steps >= s.next_check)
      s.next_check = steps + every;
    // An estimate that has just misled may not ask again at once.
    if (steps > 0) s.earliest_check = steps + larger(system.p.m / 4, steps / 16);
  }

  // The steps' own residuals estimate the true one for free, and so tell when a pass will pay.
  INLINE bool worth_a_check(double estimate) const {
    State& s = state();
    const double expected = forecast<double>(estimate, s.estimate);
    s.estimate = estimate;
    return !is_finite(estimate) || (Method::kCanDiverge && estimate > kBlowUp * s.best) ||
           check_is_due(expected);
  }

  // The status to end with, or -1 to go on.
  INLINE int verdict(double residual, double sweeps, bool gave_up) const {
    State& s = state();
    if (!system.fixed() && meets_tolerance(residual)) return kConverged;
    if (s.system.steps >= s.max_steps) return kMaxSweeps;
    if (system.p.stop) return kStopped;
    bool stalled = s.watch.stalled(residual, sweeps, system.p.patience);
    const bool blown = residual > (stalled ? 10 : kBlowUp) * s.best && !at_floor(residual);
    // A step that is just too large neither gains nor blows up.
    const bool swings = stalled && s.recoveries == 0 && s.best > s.system.b_norm / 2;
    if (!is_finite(residual) || (Method::kCanDiverge && (blown || swings))) {
      if (!Method::kCanDiverge || !s.started || s.recoveries == kMaxRecoveries) return kDiverged;
      s.recoveries = s.recoveries + 1;
      s.watch.restart(sweeps);
      copy(system.x(), system.best(), system.n());
      Method::recover(system, s.method);
      return -1;
    }
    if (gave_up && s.strikes.after_restart(s.best) >= kMaxStrikes) {
      stalled |= s.system.steps >= kCheapSteps;
      s.strikes.count = 0;  // a chain that goes on has the first alarm again
    }
    return stalled && !system.fixed() ? kStalled : -1;
  }

  // Rounding noise beside a residual that happened to be exactly zero is no divergence.
  INLINE bool at_floor(double residual) const {
    return residual <= 100 * kEps * state().system.b_norm;
  }
};
