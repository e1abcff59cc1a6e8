// The row sweeps that give lstsq its least norm, which column sweeps know nothing of. They are
// `gk` on a vector y, for one of two systems:
//   [A, damp I] y = b   from x0. A wide system is usually consistent, and then this solves it.
//   A y = 0             from x - x0. What remains is the part of x - x0 that A cannot see.
#pragma once

#include "sweeps/lstsq/columns.h"
#include "sweeps/stopping.h"

struct RowSweeps {
  enum Progress { kSweeping, kArrived, kStuck };

  Columns c;
  bool solves;  // the first of the two systems
  Cursor& cursor;
  StallWatch& watch;
  FailedRestarts& failed_restarts;
  Uniform<double>& gain;  // of this sweep so far

  INLINE Vector<Scalar> y() const { return c.work.z; }
  INLINE Search search() const { return c.search(entries(), entries()); }

  INLINE void open() const {
    const System& system = c.system;
    clear(y(), c.length());
    Team::each(system.n(), [&](auto at) {
      y().set(at, solves ? system.x()(at) : system.x()(at) - c.work.start(at));
    });
    Team::sync();
    search().reset(Correction::kOnDemand);
    cursor.restart(system.m(), system.p.segment);
    watch.restart(0);
    failed_restarts.forget();
    gain = 0;
  }

  INLINE void prepare(const Span& span) const {
    search().aim(c.system.rows(), span, plain_projection(), c.system.residuals());
  }
  INLINE Projection projection() const {
    return search().redirect(plain_projection(), c.system.residuals());
  }

  OUTLINE Progress end_segment(const Segment& segment) const {
    const Params& p = c.system.p;
    const int m = c.system.m(), n = c.system.n();
    const Search own = search();
    own.close_run();
    gain += segment.gain;
    if (segment.ends_sweep) {
      // The tally describes y as the steps left it, so this comes before the search.
      const double seen = root(solves ? segment.misfit : gain * n / m);
      gain = 0;
      if (seen <= goal(norm_of(y(), entries()))) return kArrived;
      // At full depth the search should have ended long ago; what is left is rounding.
      const bool overdue = p.depth >= smaller(m, n) && cursor.sweep >= kRowPatience * p.patience;
      if (watch.stalled(seen, double(cursor.sweep), p.patience) || overdue) return kStuck;
    }
    const Search::Outcome found = own.advance(segment, failed_restarts.count);
    own.go_on_after(found);
    const bool gave_up =
        found == Search::kRetreated && failed_restarts.reach(kLstsqRestarts, watch.lowest);
    return gave_up ? kStuck : kSweeping;
  }

 private:
  // The second system has one too, which stays 0: chains on either may share a pass.
  INLINE bool has_slack() const { return c.system.damped(); }
  INLINE int entries() const {
    return has_slack() ? int(padded(c.system.n())) + c.system.m() : c.system.n();
  }

  INLINE Projection plain_projection() const {
    Projection job{y(), c.system.target()};
    if (has_slack()) job.slack = y() + int(padded(c.system.n()));
    if (solves)
      job.damp = c.damp;
    else
      job.target.scale = 0;
    return job;
  }

  // For the residual, or the step lengths, of a sweep that leaves y with norm `size`.
  INLINE double goal(double size) const {
    const SystemState& s = c.system.state();
    const double rtol = c.system.p.rtol;
    if (!solves) return larger(rtol * kNullSpaceAim, 2 * kEps) * size;
    // With damping, the residual becomes the gradient, and the objective is damp |y|.
    const double objective = c.damp * size, tolerance = s.tolerance;
    const double enough = objective <= tolerance / 2 ? tolerance : rtol * objective;
    return larger(enough / kDriftShare,
                  2 * kEps * larger<double>(s.b_norm, root(c.mean_squared_norm()) * size));
  }
};
