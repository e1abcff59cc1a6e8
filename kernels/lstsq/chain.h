// The chain of `lstsq`, a state machine like the one in solve.h.
//
// Column sweeps find a least-squares solution (columns.h), within any bounds (active_set.h). Row
// sweeps see to its least norm (least_norm.h).
//
// A small gradient says little about x if A is ill-conditioned. The search finds that out: its
// moves are then far longer than the sweeps' steps. Such a chain gets one refinement in each
// column phase, aimed lower by that stretch.
#pragma once

// Fixed columns are reconsidered once they would gain this much more than the free ones.
constexpr double kRelease = 4;
constexpr double kIllConditioned = 300, kDriftShare = 4;

struct LstsqChain {
  static constexpr bool kProjects = true;
  enum Stage { kColumns, kRows, kResidual, kGradient };
  enum Due { kJudge = 1, kExpected = 2, kRestart = 4 };
  enum Refinement { kNotYet, kUnderWay, kOver };

  using State = LstsqState;

  System system;

  INLINE State& state() const { return system.scalars<State>(); }
  INLINE Columns columns() const { return {system, state().history, state().damp}; }
  INLINE LeastNorm least_norm() const { return {columns(), state()}; }
  INLINE bool measuring() const { return state().stage >= kResidual; }
  INLINE bool on_columns() const { return state().stage == kColumns || state().stage == kGradient; }
  INLINE Rows rows() const { return on_columns() ? columns().adjoint() : system.rows(); }
  INLINE i64 row_work() const {
    return on_columns() ? system.p.row_work * system.m() / larger(system.n(), 1)
                        : system.p.row_work;
  }

  INLINE Measurement measurement() const {
    Columns c = columns();
    if (state().stage == kResidual) return {system.x(), system.target(), c.spare()};
    return {c.spare(), {system.x().data, c.damp * c.damp}, c.gradient()};
  }

  INLINE Projection projection() const {
    return state().stage == kColumns ? columns().projection() : least_norm().projection();
  }

  INLINE Span span() const {
    Span steps = state().cursor.shuffled_steps(rows().m, state().system.seed);
    steps.count = smaller(steps.count, longest_span(row_work()));
    return steps;
  }

  INLINE Tally run(const Span& span) const { return project(rows(), span, projection()); }

  OUTLINE void start(i64 chain) const {
    const Params& p = system.p;
    State& s = state();
    Start from = system.load(chain);
    const double damp = p.damp.data ? *item<double>(p.damp, chain) * s.system.a_scale : 0;
    s.damp = Real(smaller<double>(damp, Limits<Real>::huge));
    Columns c = columns();
    if (from == kBadInput || !c.prepare()) return system.finish(kNonfiniteInput, system.x(), 0, 0);
    const int n = system.n();
    s.sweeps = 0;
    s.stretch = 1;
    s.next_check = p.check_every > 0 ? p.check_every : kHuge;
    c.clear_vectors();
    if (c.damp == 0) copy(c.start(), system.x(), n);  // a penalty is on x, whatever x0 is
    s.y_norm = s.least_norm = kHuge;
    s.rows_first = LeastNorm::kNo;
    open_column_phase();
    if (n == 0 || s.system.b_norm <= s.system.tolerance || must_end()) return;
    if (least_norm().open_first(from)) {
      if (p.curve) return ask_for_check(0);
      return follow_rows(LeastNorm::kSweeping);
    }
    if (from == kFromGuess) return;
    // At x = 0 the residual is b, with no pass over A.
    Input<Scalar> b{s.system.b};
    Real b_scale = s.system.b_scale;
    Team::each(system.m(), [&](auto at) { c.spare().set(at, scaled(b_scale, b(at))); });
    s.best_residual = s.best_objective = s.objective = s.system.b_norm;
    system.record(0, s.system.b_norm);
    restart_columns();
  }

  OUTLINE void ran(int count, Tally tally) const {
    State& s = state();
    s.system.steps = s.system.steps + count;
    s.cursor.advance(count, tally);
    if (s.cursor.steps_left() > 0) return;
    if (s.stage == kColumns)
      end_column_sweep();
    else
      follow_rows(least_norm().end_segment());
  }

  OUTLINE void measured(double squares) const {
    State& s = state();
    if (s.stage == kResidual) {
      s.residual = root(squares);
      if (system.p.check_every > 0 || system.wants_point(s.sweeps))
        system.record(s.sweeps, s.residual);
      if (!s.due) {
        s.stage = s.rows_first == LeastNorm::kUnderWay ? kRows : kColumns;
        return;
      }
      Real damp = s.damp;
      Vector<Scalar> x = system.x();
      s.objective =
          root(squares + Team::sum(system.n(), [&](auto at) { return wide_abs2(damp * x(at)); }));
      if (!(s.objective * kMargin <= s.system.tolerance) && is_finite(s.objective)) {
        s.stage = kGradient;
        return;
      }
    }
    judge(s.stage == kGradient ? columns().optimality() : kHuge);
  }

  // Adds to `due` what a column sweep calls for. Its search `moved` z that far.
  INLINE int due_after_sweep(int due, double estimate, double z_norm, double moved) const {
    const Params& p = system.p;
    State& s = state();
    const bool refining = s.refinement == kUnderWay;
    if (!due && !refining && estimate > kIllConditioned * kEps * z_norm)
      s.stretch = larger<double>(s.stretch, moved / estimate);
    // Below a few eps the sweeps only stir rounding noise, so the check may as well come now.
    // After a restart the aim is lower, which leaves room for the drift that caused it.
    const double aim = refining      ? s.objective / s.stretch
                       : restarted() ? z_norm / kDriftShare
                                     : z_norm;
    const bool expected =
        forecast<double>(estimate, s.estimate) <= root_n() * larger(p.rtol * aim, kEps * z_norm) ||
        (!refining && z_norm <= larger<double>(s.system.tolerance, kEps * s.objective));
    s.estimate = estimate;
    if (expected && p.check_every == 0) due |= kJudge | kExpected;
    if (s.sweeps >= s.next_check) {
      due |= kJudge | (expected ? kExpected : 0);
      s.next_check = s.sweeps + p.check_every;
    }
    if (s.watch.stalled(estimate, s.sweeps, p.patience)) due |= kJudge | kRestart;
    return must_end() ? due | kJudge : due;
  }

  INLINE void check_columns(int due) const {
    columns().gather_x();
    ask_for_check(due);
  }

  INLINE void follow_rows(LeastNorm::Outcome outcome) const {
    const Params& p = system.p;
    State& s = state();
    if (outcome == LeastNorm::kIsLeast) return finish(kConverged);
    if (outcome == LeastNorm::kUnsure) return finish(kStalled);
    const bool first = s.rows_first == LeastNorm::kUnderWay;
    if (outcome == LeastNorm::kMovedX || (first && must_end())) {
      if (first) s.rows_first = LeastNorm::kNo;
      return open_column_phase();
    }
    if (must_end()) return finish(status_at_end());
    s.stage = kRows;
    const bool scheduled = s.sweeps >= s.next_check;
    if (scheduled) s.next_check = s.sweeps + p.check_every;
    if (first && p.curve && (scheduled || system.wants_point(s.sweeps))) ask_for_check(0);
  }

 private:
  INLINE bool must_end() const { return state().sweeps >= system.p.max_sweeps || system.p.stop; }
  INLINE int status_at_end() const {
    return state().sweeps >= system.p.max_sweeps ? kMaxSweeps : kStopped;
  }
  INLINE bool restarted() const { return state().strikes.mark < kHuge; }
  INLINE double root_n() const { return root(double(system.n())); }

  INLINE void finish(int status) const {
    system.finish(status, system.best(), state().best_residual, state().sweeps);
  }

  INLINE void ask_for_check(int due) const {
    system.round_to_output();
    state().due = due;
    state().stage = kResidual;
  }

  INLINE void open_column_phase() const {
    State& s = state();
    s.cursor.restart(system.n(), system.n());
    s.strikes.restart();
    s.refinement = kNotYet;
    s.best_residual = s.best_objective = kHuge;
    copy(system.best(), system.x(), system.n());
    ask_for_check(kJudge | kRestart);
  }

  INLINE void restart_columns() const {
    State& s = state();
    Columns c = columns();
    c.adopt_x(s.refinement == kUnderWay);
    c.search().reset();
    s.clipping = system.bounded();
    if (system.bounded()) ActiveSet{c}.open_clipped_sweep();
    s.watch.restart(s.sweeps);
    s.estimate = 0;
    s.stage = kColumns;
  }

  INLINE void end_column_sweep() const {
    State& s = state();
    const Columns c = columns();
    const Search search = c.search();
    const Segment sweep = s.cursor.close(system.n(), system.n(), 0);
    s.sweeps = s.sweeps + 1;
    c.absorb_sweep();

    int due = 0;
    const double pull = system.bounded() && !s.clipping ? ActiveSet{c}.pull() : 0;
    // A refinement exists for the directions that make the gain swing, so its alarm is set high.
    const bool refining = s.refinement == kUnderWay;
    if (!s.clipping) {
      const auto found =
          search.advance(sweep.gain, sweep.steps, true, s.strikes.count + 2 * refining);
      if (found == Search::kRetreated ||
          (found == Search::kExhausted && !system.bounded() && !refining))
        due = kJudge | kRestart;
    }
    if (system.bounded()) {
      const ActiveSet set{c};
      if (s.clipping) set.close_clipped_sweep();
      if (s.clipping || set.return_inside()) {
        set.fix_columns_at_bounds();
        search.reset();
        s.clipping = 0;
      } else if (pull > kRelease * sweep.gain) {
        set.open_clipped_sweep();
        s.clipping = 1;
      }
    }
    const auto squares = Team::sum(search.measured, [&](auto at) {
      return pair(abs2(search.v(at)), abs2(search.v(at) - search.origin(at)));
    });
    search.open_run();
    c.aim();
    due = due_after_sweep(due, root(sweep.gain + pull), root(double(squares.first)),
                          root(double(squares.second)));
    if (due || system.wants_point(s.sweeps)) check_columns(due);
  }

  // The gradient was formed from a rounded residual, which costs a few eps of the tolerance.
  // With little noise in b, even the rounded minimiser can miss the rest. The default tolerance
  // allows for that, once a restart has had its chance; and it judges rows that came first as
  // it would without damping.
  INLINE double gradient_tolerance() const {
    const Params& p = system.p;
    State& s = state();
    const double strict = (p.rtol - 2 * kEps) * s.objective;
    if (p.default_rtol && least_norm().untouched()) return strict + p.rtol * s.system.b_norm;
    if (!p.default_rtol || !restarted()) return strict;
    return strict + smaller(kEps / 2 * columns().scaled_x_norm(), p.rtol * s.system.b_norm);
  }

  INLINE void judge(double optimality) const {
    State& s = state();
    const double objective = s.objective;
    if (s.refinement == kUnderWay) {
      if (!(s.due & (kExpected | kRestart)) && !must_end()) {
        s.stage = kColumns;
        return;
      }
      s.refinement = kOver;
      s.due = kJudge | kRestart;
    }
    const bool fits = objective * kMargin <= s.system.tolerance;
    const bool converged =
        fits || (is_finite(objective) && optimality * kMargin <= root_n() * gradient_tolerance());
    // The objective is flat at the optimum, so within rounding the later iterate is the better.
    if (is_finite(objective) && (converged || objective / (1 + 16 * kEps) <= s.best_objective)) {
      s.best_objective = smaller<double>(objective, s.best_objective);
      s.best_residual = s.residual;
      copy(system.best(), system.x(), system.n());
    }
    const bool close = converged || ((s.due & kExpected) && optimality * s.stretch <= objective);
    if (close && !fits && s.refinement == kNotYet && s.stretch > kIllConditioned &&
        !system.bounded() && !must_end()) {
      s.refinement = kUnderWay;
      s.strikes.restart();
      return restart_columns();
    }
    if (converged && !system.fixed()) return follow_rows(least_norm().open());
    if (converged && must_end()) return finish(kConverged);
    if (!is_finite(objective)) {
      if (s.best_objective < kHuge || !(s.due & kRestart)) return finish(kDiverged);
      system.abandon_guess();
      copy(columns().start(), system.x(), system.n());
      return ask_for_check(kJudge);
    }
    if (must_end() || system.n() == 0) return finish(must_end() ? status_at_end() : kStalled);

    // A miss keeps its history, unless z has drifted from the true residual or is as good as it
    // gets.
    const bool first = s.cursor.sweep == 0;
    const bool drifted = (s.due & kExpected) && !(kDriftShare * columns().drift() < optimality &&
                                                  s.estimate > kEps * root_n() * objective);
    if (!first && !drifted && !(s.due & kRestart)) {
      s.stage = kColumns;
      return;
    }
    if (!first && s.strikes.after_restart(optimality) >= kLstsqStrikes) {
      if (!system.fixed()) return finish(kStalled);
      s.strikes.count = 0;
    }
    restart_columns();
  }
};
