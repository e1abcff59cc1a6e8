// Bounds for lstsq. A clipped sweep chooses the free columns, and the history search runs on those
// alone until it meets a bound or the fixed columns pull harder than the free ones.
// A step of length t on column j lowers x_j by t. The data is real.
#pragma once

#include "sweeps/lstsq/columns.h"

struct Bounds {
  const Columns& c;

  INLINE Real base(int j) const { return real_part(c.work.base(j)); }
  INLINE Real lo(int j) const { return real_part(c.system.lo()(j)); }
  INLINE Real hi(int j) const { return real_part(c.system.hi()(j)); }
  INLINE Real x(Vector<Scalar> v, int j) const { return base(j) + real_part(c.change(v)(j)); }
  INLINE Real inside(Real value, int j) const { return clamp(value, lo(j), hi(j)); }

  INLINE void place(int j, Real value) const {
    c.work.base.set(j, scalar(value));
    c.change(c.work.z).set(j, Scalar{});
  }

  INLINE void limit(int j, Real least, Real most) const {
    c.work.least.set(j, scalar(least));
    c.work.most.set(j, scalar(most));
  }

  INLINE void open_clipped_sweep() const {
    for_indices(c.system.n(), [&](int j) {
      place(j, inside(x(c.work.z, j), j));
      limit(j, base(j) - hi(j), base(j) - lo(j));
    });
  }

  // A clipped column lands on its bound exactly, not within rounding of it.
  INLINE void close_clipped_sweep() const {
    for_indices(c.system.n(), [&](int j) {
      Real t = real_part(c.work.lengths(j));
      bool rose = t <= real_part(c.work.least(j)), fell = t >= real_part(c.work.most(j));
      place(j, rose ? hi(j) : fell ? lo(j) : inside(x(c.work.z, j), j));
    });
  }

  INLINE void fix_columns_at_bounds() const {
    for_indices(c.system.n(), [&](int j) {
      Real room = lo(j) < base(j) && base(j) < hi(j) ? Limits<Real>::huge : 0;
      limit(j, -room, room);
    });
  }

  // What the last sweep would have gained from fixed columns that want to move inward.
  INLINE double pull() const {
    return sum_indices(c.system.n(), [&](int j) {
      Real t = real_part(c.work.lengths(j));
      bool inward = t > 0 ? base(j) > lo(j) : base(j) < hi(j);
      return real_part(c.work.most(j)) == 0 && inward ? c.weight(j) * t * t : 0.0;
    });
  }

  // Returns whether the next sweep is a clipped one.
  INLINE bool after_sweep(bool was_clipped, double pull, double gain) const {
    if (was_clipped) close_clipped_sweep();
    if (was_clipped || return_inside()) {
      fix_columns_at_bounds();
      c.search().reset(Correction::kOff);
      return false;
    }
    if (pull > kRelease * gain) open_clipped_sweep();
    return pull > kRelease * gain;
  }

  // The search has moved from the feasible origin to z. If that crossed a bound, takes the better
  // of stopping at the first one and clipping the whole move, and returns true.
  OUTLINE bool return_inside() const {
    const int n = c.system.n();
    const Vector<Scalar> z = c.work.z, origin = c.work.origin, repair = c.work.spare;
    auto overshoot = [&](int j) {
      double from = x(origin, j), to = x(z, j), excess = to - inside(x(z, j), j);
      return excess == 0 ? 0.0 : to == from ? 1.0 : clamp(excess / (to - from), 0.0, 1.0);
    };
    const double worst = sum_indices(n, [&](int j) { return Peak<double>{overshoot(j)}; }).value;
    if (!(worst > 0)) return false;

    clear(repair, c.length());
    const Rows columns = c.adjoint();
    ROLLED for (int j = 0; j < n; ++j) {
      Real excess = x(z, j) - inside(x(z, j), j);
      if (excess == 0) continue;
      columns.in_format([&](const auto& stored) {
        stored.row(j).each([&](auto at, auto a) { repair.add(at, excess * a); });
      });
      if (c.system.damped() && Team::rank() == 0) c.damping(repair).set(j, scalar(c.damp * excess));
    }
    Team::sync();
    auto sums = Team::sum(c.change_at(), [&](auto at) {
      auto u = repair(at), v = z(at);
      return pair(abs2(v - origin(at)), real_part(u * (u + (v + v))));
    });
    // The move lowers the objective by its squared length; stopping short forgoes worst^2 of that.
    const bool clip_all = sums.second < worst * worst * sums.first;
    const Real fraction = Real(1 - worst);
    for_indices(n, [&](int j) {
      Real from = x(origin, j), to = x(z, j);
      place(j, inside(clip_all || overshoot(j) >= worst ? to : from + fraction * (to - from), j));
    });
    Team::each(c.change_at(), [&](auto at) {
      z.set(at, clip_all ? z(at) + repair(at) : origin(at) + fraction * (z(at) - origin(at)));
    });
    Team::sync();
    return true;
  }
};
