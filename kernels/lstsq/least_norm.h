// The row sweeps that give lstsq its least norm, which column sweeps know nothing of.
//
// A wide system is usually consistent, so rows come first there: A y = b from y = x0.
// With damping that is [A, damp I] [y; u] = b from 0, which is always consistent.
// Otherwise they follow the columns: A y = 0 from y = x - x0 finds the part of x that A cannot
// see. If y vanishes, x is the answer; if not, column sweeps polish x - y. That leaves errors in
// proportion to y, so both repeat for as long as it shrinks tenfold.
#pragma once

constexpr int kShortRowSweeps = 2, kRowPatience = 4;
constexpr double kShrinkage = 10, kStrayed = 1 + 1e-4;

struct LeastNorm {
  enum Outcome { kSweeping, kMovedX, kIsLeast, kUnsure };
  enum RowsFirst { kNo, kUnderWay, kSolved };
  struct Progress {
    bool arrived, stuck;
  };

  Columns c;
  LstsqState& s;

  INLINE Vector<Scalar> y() const { return c.z(); }
  INLINE Search search() const { return c.search(entries(), entries()); }
  INLINE Projection projection() const {
    Projection job{stepped(), careful() ? Target{residuals().data, 1} : target()};
    if (s.rows_first == kUnderWay && widened())
      job.shift = c.damp * c.damp, job.lengths = c.lengths();
    return job;
  }

  // Returns false if the columns should go first.
  INLINE bool open_first(Start from) const {
    const System& system = c.system;
    if (system.m() >= system.n() || system.bounded() || system.fixed()) return false;
    if (c.damp > 0 && from == kFromGuess) return false;
    s.rows_first = kUnderWay;
    clear(y(), c.length());
    copy(y(), system.x(), system.n());
    if (widened()) aim();
    restart();
    return true;
  }

  // Whether x is as the rows left it, when they came first.
  INLINE bool untouched() const { return s.rows_first == kSolved && s.cursor.sweep == 0; }

  // For an x that has converged.
  INLINE Outcome open() const {
    const System& system = c.system;
    const int n = system.n();
    const bool by_rows_alone = untouched();
    s.rows_first = kNo;
    if (by_rows_alone || system.bounded() || system.m() == 0) return kIsLeast;
    // Damping makes the answer unique, but only the gradient test sees to that, and it is blind
    // to a penalty this light.
    if (double(c.damp) * c.damp > system.p.rtol * mean_weight()) return kIsLeast;
    const double y_norm = measure_y_from_start();
    s.x_norm = norm_of(system.x(), n);
    if (has_vanished(y_norm)) return kIsLeast;
    // Polishing that added to the norm may be right for a tall A, which need have no null space.
    if (y_norm > s.y_norm / kShrinkage)
      return system.m() < n && y_norm > kStrayed * s.least_norm ? kUnsure : kIsLeast;
    s.y_norm = y_norm;
    restart();
    return kSweeping;
  }

  INLINE Outcome end_segment() const {
    const int m = c.system.m();
    const Segment segment = s.cursor.close(m, c.system.p.segment, kShortRowSweeps);
    if (s.rows_first == kUnderWay && widened())
      for_indices(m, [&](int i) { u(stepped()).add(i, c.damp * c.lengths()(i)); });
    search().close_run();
    return move_on(segment, assess(segment, segment.ends_sweep ? norm_of(y(), entries()) : 0));
  }

  // Comes before the search: the tally describes y, of norm `size`, as the steps left it.
  INLINE Progress assess(const Segment& segment, double size) const {
    const Params& p = c.system.p;
    const int m = c.system.m(), n = c.system.n();
    const bool first = s.rows_first == kUnderWay;
    s.sweeps = s.sweeps + double(segment.steps) / m;
    s.row_gain = s.row_gain + segment.gain;
    if (!segment.ends_sweep) return {};
    const double seen = root(first ? segment.misfit : s.row_gain * n / m);
    s.row_gain = 0;
    const bool arrived =
        seen <= (first ? residual_goal(size) : larger(p.rtol / 100, 2 * kEps) * size);
    // At full depth the search should have ended long ago; what is left is rounding.
    return {arrived, s.watch.stalled(seen, double(s.cursor.sweep), p.patience) ||
                         (p.depth >= smaller(m, n) && s.cursor.sweep >= kRowPatience * p.patience)};
  }

  INLINE Outcome move_on(const Segment& segment, Progress progress) const {
    const System& system = c.system;
    const int n = system.n();
    const bool first = s.rows_first == kUnderWay;
    auto [arrived, stuck] = progress;
    const Search history = search();
    if (!arrived && !stuck) {
      const auto found =
          history.advance(segment.gain, segment.steps, segment.whole_sweep, s.strikes.count);
      if (found == Search::kRetreated)
        stuck = s.strikes.after_restart(s.watch.mark) >= kLstsqStrikes;
      history.go_on_after(found);
      if (first && widened()) aim();
      if (careful())
        measure_span(system.rows(), s.cursor.shuffled_steps(system.m(), s.system.seed),
                     {y(), target(), residuals()});
    }

    if (first) {
      // Inconsistent data can send y far away, so the columns then start afresh.
      copy(system.x(), stuck && !arrived && c.damp == 0 ? c.start() : y(), n);
      if (arrived || stuck) s.rows_first = arrived ? kSolved : kNo;
      return arrived || stuck ? kMovedX : kSweeping;
    }
    if (has_vanished(norm_of(y(), n))) return kIsLeast;
    if (!arrived && !stuck) return kSweeping;
    Team::each(n, [&](auto at) { system.x().add(at, -y()(at)); });
    s.least_norm = measure_y_from_start();
    return kMovedX;
  }

  INLINE bool has_vanished(double y_norm) const {
    return y_norm <= larger(c.system.p.rtol, 4 * kEps) * s.x_norm;
  }

 private:
  INLINE bool widened() const { return c.damped() && c.system.m() < c.system.n(); }
  INLINE Vector<Scalar> u(Vector<Scalar> v) const { return {v.data + padded(c.system.n())}; }
  INLINE bool careful() const { return s.history.care == kCareful; }
  INLINE Vector<Scalar> stepped() const { return careful() ? c.origin() : y(); }
  // For a careful run. Only the rows of a wide system are checked on their way, which needs
  // `spare`.
  INLINE Vector<Scalar> residuals() const {
    return c.system.m() < c.system.n() ? c.least() : c.spare();
  }

  INLINE Target target() const {
    if (s.rows_first != kUnderWay) return {s.system.b, 0};
    return widened() ? Target{c.targets().data, 1} : c.system.target();
  }

  INLINE int entries() const {
    const int n = c.system.n();
    return s.rows_first == kUnderWay && widened() ? int(padded(n)) + c.system.m() : n;
  }

  INLINE double mean_weight() const {
    const int n = c.system.n();
    return sum_indices(n, [&](int j) { return c.system.weights()[j]; }) / larger(n, 1);
  }

  // What is left of b - A y - damp u becomes the gradient, and the objective is damp |[y; u]|.
  INLINE double residual_goal(double size) const {
    const Params& p = c.system.p;
    const double objective = c.damp * size, tolerance = s.system.tolerance;
    const double enough =
        p.default_rtol || objective <= tolerance / 2 ? tolerance : p.rtol * objective;
    return larger(enough / 4,
                  2 * kEps * larger<double>(s.system.b_norm, root(mean_weight()) * size));
  }

  // A sweep meets each entry of u once, so those can move to the right-hand side.
  INLINE void aim() const {
    const Target b = c.system.target();
    for_indices(c.system.m(), [&](int i) { c.targets().set(i, b(i) - c.damp * u(y())(i)); });
  }

  INLINE void restart() const {
    search().reset(kOnceNeeded);
    s.cursor.restart(c.system.m(), c.system.p.segment);
    s.watch.restart(0);
    s.strikes.restart();
    s.row_gain = 0;
  }

  INLINE double measure_y_from_start() const {
    Team::each(c.system.n(), [&](auto at) { y().set(at, c.system.x()(at) - c.start()(at)); });
    Team::sync();
    return norm_of(y(), c.system.n());
  }
};
