// The chain of `solve`: when to check, when to stop, and what to return.
//
//   start;  loop { steps of one span;  at a segment's end, the method's own work;  check if due }
//
// A chain asks for one pass at a time, so that its worker can pause between any two.
#pragma once

#include "sweeps/method.h"
#include "sweeps/stopping.h"

template <class M>
struct SolveChain {
  static constexpr bool kProjects = M::kProjects, kSearches = M::kSearches;
  // The method starts only once x0 has failed its check, and after any weights that it needs.
  enum Stage { kChecksGuess, kChecksOrigin, kAwaitsWeights, kSweeps };

  struct State {
    SystemState system;
    Cursor cursor;
    StallWatch watch;
    FailedRestarts failed_restarts;
    Uniform<int> wishes, stage, recoveries;
    Uniform<i64> max_steps, check_steps, next_check, earliest_check;
    Uniform<double> estimate;
    Uniform<double> best, best_residual;  // the judged norm of system.best(), and its residual
    typename M::State method;
  };

  System system;

  INLINE State& state() const { return system.scalars<State>(); }
  INLINE Request request() const {
    const int wishes = state().wishes;
    return wishes & kWeigh ? Request::kWeights : wishes ? Request::kResidual : Request::kSteps;
  }
  INLINE bool on_columns() const { return false; }
  INLINE Rows rows() const { return system.rows(); }
  INLINE i64 row_work() const { return system.p.row_work; }

  OUTLINE void start(i64 chain) const {
    const Params& p = system.p;
    State& s = state();
    const Start from = system.load(chain);
    if (from == Start::kBadInput) return system.finish(kNonfiniteInput, system.x(), 0, 0);
    if (s.system.damp > 0 || !M::kUsesX0) system.abandon_guess();  // the answer is unique
    if (p.damp.stride) system.setup().is_weighed = 0;  // the weights include the damping
    system.expect_matrices(1);
    s.cursor.restart(system.m(), p.segment);
    s.watch.restart(0);
    s.failed_restarts.forget();
    s.stage = kChecksGuess;
    s.recoveries = 0;
    s.estimate = s.system.b_norm;
    s.max_steps = in_steps(p.max_sweeps);
    s.check_steps = p.check_every > 0 ? larger(in_steps(p.check_every), i64(1)) : 0;
    s.earliest_check = 0;
    schedule_check();
    // At x = 0 the residual is b, so the first pass over A can wait until it may be the last.
    const bool known = from == Start::kFromZero && s.system.b_norm > s.system.tolerance;
    s.best_residual = s.best = known ? double(s.system.b_norm) : kHuge;
    copy(system.best(), system.x(), system.n());
    if (known) system.record(0, s.system.b_norm);
    s.wishes = kJudge;
    if (known && s.max_steps > 0 && !p.stop) start_method();
  }

  // --- Request::kSteps

  INLINE Span span() const {
    State& s = state();
    const i64 limit = s.check_steps ? smaller<i64>(s.next_check, s.max_steps) : s.max_steps;
    const int count = smaller(s.cursor.steps_left(), longest_span(row_work()));
    return {M::order(system, s.method, s.cursor.sweep), s.cursor.position,
            int(smaller<i64>(count, limit - s.system.steps))};
  }
  INLINE void prepare(const Span& span) const { M::prepare(system, state().method, span); }
  INLINE Projection projection() const { return M::projection(system, state().method); }
  INLINE Tally run(const Span& span) const {
    if constexpr (kProjects)
      return project(rows(), span, projection());
    else
      return M::run(system, state().method, span, state().cursor.sweep);
  }

  OUTLINE void after_steps(int count, Tally tally) const {
    const Params& p = system.p;
    State& s = state();
    const i64 steps = s.system.steps + count;
    s.system.steps = steps;
    s.cursor.advance(count, tally);
    const bool scheduled = s.check_steps && steps >= s.next_check;
    int wishes = steps >= s.max_steps || p.stop || scheduled ? kJudge : kNothing;
    if (s.cursor.steps_left() == 0) {
      const Segment segment = s.cursor.close(system.m(), p.segment, p.short_sweeps);
      if (segment.ends_sweep && s.cursor.sweep == kFirstCheck) system.align_rows();
      if (worth_a_check(segment)) wishes |= kJudge;
      if (p.has_fallback &&
          is_behind(s.estimate, s.system.b_norm, s.system.tolerance, steps, s.max_steps))
        s.max_steps = steps, wishes |= kJudge;
      wishes |= M::end_segment(system, s.method, segment, s.cursor.sweep, s.failed_restarts.count);
      if (system.wants_point(double(s.cursor.sweep))) wishes |= kObserve;
    }
    if (wishes) ask_for(wishes);
  }

  INLINE void ask_for(int wishes) const {
    if (wishes & kJudge && M::kTakesDamp && system.damped()) system.clip(system.x());
    if (wishes != kWeigh) system.round_to_output();
    state().wishes = wishes;
  }

  INLINE bool check_is_due(double expected_residual) const {
    State& s = state();
    if (!checks_by_itself()) return false;
    return s.system.steps >= s.next_check ||
           (expected_residual <= s.system.tolerance && s.system.steps >= s.earliest_check);
  }

  // --- Request::kWeights

  INLINE Weighing weighing() const { return M::weighing(system); }
  INLINE bool has_weights() const {
    return state().stage == kAwaitsWeights && system.setup().is_weighed;
  }
  INLINE void after_weighing(double) const {
    State& s = state();
    s.wishes = s.wishes & ~kWeigh;
    if (s.stage != kAwaitsWeights) return;
    system.setup().is_weighed = 1;
    start_method();
  }

  // --- Request::kResidual

  INLINE Measurement measurement() const {
    const bool keeps = M::kReadsResiduals || system.damped();
    return {system.x(), system.target(), keeps ? system.residuals() : Vector<Scalar>{}};
  }

  OUTLINE void after_measurement(double squares) const {
    const Params& p = system.p;
    State& s = state();
    const int wishes = s.wishes;
    const double residual = root(squares);
    const double sweeps = system.m() ? double(s.system.steps) / system.m() : 0;
    if (!is_finite(residual) && wishes & kJudge) {
      if (!system.matrix_is_finite()) return system.finish(kNonfiniteInput, system.x(), 0, sweeps);
      if (s.stage == kChecksGuess) {  // x0 is too large to measure
        s.stage = kChecksOrigin;
        return system.abandon_guess();
      }
    }
    s.wishes = kNothing;
    if (p.check_every > 0 || system.wants_point(sweeps)) system.record(sweeps, residual);
    const double judged = judged_norm(residual);
    // Recording a curve must not change what a run of fixed length returns, nor the bounds.
    if (judged < s.best && (wishes & kJudge || !(system.fixed_length() || system.damped()))) {
      s.best = judged, s.best_residual = residual;
      copy(system.best(), system.x(), system.n());
    }
    if (!(wishes & kJudge)) return;

    const int action = decide(judged, sweeps, wishes & kGaveUp);
    if (action == kRestart) {
      s.recoveries = s.recoveries + 1;
      s.watch.restart(sweeps);
      copy(system.x(), system.best(), system.n());
      s.wishes = M::recover(system, s.method);
    }
    if (action >= kGoOn) {
      schedule_check();
      if (s.stage != kSweeps) start_method();
      return;
    }
    const bool last = system.fixed_length() && action == kMaxSweeps && is_finite(judged) &&
                      (M::kKeepsLast || judged <= kLastIterateRise * s.best);
    const bool met = system.meets_tolerance(last ? judged : double(s.best));
    system.finish(met ? kConverged : action, last ? system.x() : system.best(),
                  last ? residual : double(s.best_residual), sweeps);
  }

 private:
  INLINE i64 in_steps(double sweeps) const { return i64(smaller(sweeps * system.m() + 0.5, 4e18)); }

  OUTLINE void start_method() const {
    State& s = state();
    const bool waits = M::needs_weights(system) && !system.setup().is_weighed;
    s.stage = waits ? kAwaitsWeights : kSweeps;
    s.wishes = waits ? int(kWeigh) : M::start(system, s.method);
  }

  INLINE bool checks_by_itself() const {
    return !state().check_steps && (!system.fixed_length() || M::kCanDiverge);
  }

  OUTLINE void schedule_check() const {
    State& s = state();
    const i64 steps = s.system.steps, every = s.check_steps;
    if (!every)
      s.next_check = steps + larger(kFirstCheck * system.p.m, steps / kCheckSpacing);
    else if (steps == 0 || steps >= s.next_check)
      s.next_check = steps + every;
    // An estimate that has just misled may not ask again at once.
    if (steps > 0)
      s.earliest_check = steps + larger(system.p.m, steps / kCheckSpacing) / kCheckSpacing;
  }

  // The steps' own residuals estimate the true one for free, and so tell when a pass will pay.
  INLINE bool worth_a_check(const Segment& segment) const {
    State& s = state();
    if (!checks_by_itself() && !M::kCanDiverge) return !is_finite(segment.misfit);
    const double estimate = root(segment.misfit * system.m() / segment.steps);
    const double expected = forecast<double>(estimate, s.estimate);
    s.estimate = estimate;
    return !is_finite(estimate) || (M::kCanDiverge && estimate > kBlowUp * s.best) ||
           check_is_due(expected);
  }

  // With damping, it is the residual of [A, damp I].
  INLINE double judged_norm(double residual) const {
    State& s = state();
    if (M::kTakesDamp && system.damped()) {
      const Vector<Scalar> r = system.residuals(), slack = M::slack(system);
      const Real damp = s.system.damp;
      return root(
          sum_indices(system.m(), [&](int i) { return wide_abs2(r(i) - damp * slack(i)); }));
    }
    return s.stage == kSweeps ? M::judged_norm(system, s.method, residual, s.system.steps)
                              : residual;
  }

  INLINE int decide(double judged, double sweeps, bool gave_up) const {
    State& s = state();
    bool stalled = s.stage == kSweeps && s.watch.stalled(judged, sweeps, system.p.patience);
    if (gave_up && s.failed_restarts.reach(kSolveRestarts, s.best))
      stalled |= s.system.steps >= kCheapSteps;
    return next_action(SolveCheck{judged, s.best, s.system.b_norm, system.meets_tolerance(judged),
                                  system.fixed_length(), s.system.steps >= s.max_steps,
                                  system.p.stop != 0, stalled, M::kCanDiverge && s.stage == kSweeps,
                                  s.recoveries});
  }
};
