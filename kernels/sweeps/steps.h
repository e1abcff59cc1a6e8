// A run of steps: what it is given, what it reports, and the plain projection.
#pragma once

#include "base/order.h"
#include "storage/rows.h"

// What a run reports without touching A again. R is a real, or one for each SIMD lane.
template <class R>
struct TallyOf {
  R misfit;  // the sum of |r|^2, each r as its step found it
  R gain;    // the sum of |r|^2 / w: how far the squared error of a consistent system fell

  // A step of that length, along a row of squared norm w.
  template <class V>
  INLINE void add(R w, V length) {
    misfit += abs2(w * length);
    gain += real_part(conjugate(length) * (w * length));
  }
};
using Tally = TallyOf<Real>;

// The right-hand side as a step sees it.
struct Target {
  const Scalar* values;
  Real scale;

  INLINE Scalar operator()(int i) const { return scaled(scale, values[i]); }
};

// Projections onto the rows of [A, damp I] [x; slack] = target:
//   length = relax * (target - a . x - damp * slack_i) / (|a|^2 + damp^2)
//   x += length * conj(a);  slack_i += damp * length
struct Projection {
  Vector<Scalar> x;
  Target target;
  Real relax = 1;
  Real damp = 0;
  Vector<Scalar> slack{};          // set if damp may be other than 0
  Vector<Scalar> lengths{};        // if set, receives each row's step length before any limit
  Vector<Scalar> least{}, most{};  // if set, limits on each row's step length
  Vector<Scalar> lo{}, hi{};       // if set, x is clipped after each step
};

// The length of a projection with residual r, for a row of squared norm w; `limit` may shorten it.
// Only cpu/dense.h and cpu/systems_in_lanes/ do without it, as they divide by w ahead of time.
template <class V, class R, class Limit>
INLINE V projection_length(V r, R w, Real relax, TallyOf<R>& tally, Limit limit) {
  w = usable(w);
  const V length = limit(relax * reciprocal(w) * r);
  tally.add(w, length);
  return length;
}

// A Step has three parts, in the order of its formula:
//   terms(at, a)                       what to sum along the row
//   decide(i, row, target, sums)       the step's scalars, kept in members
//   update(at, a)                      the change to each vector
// It also has `tally`, and `release()` to put its held vectors back. A step that moves every
// column, not only the row's own, sets kMovesAll and has `zeros`.
template <bool kIsPlain>
struct ProjectionStep {
  static constexpr bool kMovesAll = false;
  Projection job;  // with kIsPlain, it has none of the optional vectors
  Rows::Held<Scalar> x;
  Tally tally{};
  Scalar length{};

  template <class At, class A>
  INLINE auto terms(At at, A a) const {
    return pair(a * x(at), abs2(a));
  }
  template <class AnyRow>
  INLINE void decide(int i, const AnyRow&, Scalar target, Pair<Scalar, Real> sums) {
    const bool damped = !kIsPlain && job.slack.data;
    const Scalar slack = damped ? job.slack(i) : Scalar{};
    if (damped) target = target - job.damp * slack, sums.second += job.damp * job.damp;
    length = projection_length(target - sums.first, sums.second, job.relax, tally, [&](Scalar t) {
      if (kIsPlain) return t;
      if (job.lengths.data && Team::rank() == 0) job.lengths.set(i, t);
      return job.least.data ? clamp(t, job.least(i), job.most(i)) : t;
    });
    if (damped) publish_entry(job.slack, i, slack + job.damp * length);
  }
  template <class At, class A>
  INLINE void update(At at, A a) {
    const auto moved = x(at) + length * conjugate(a);
    x.set(at, !kIsPlain && job.lo.data ? clamp(moved, job.lo(at), job.hi(at)) : moved);
  }
  INLINE void release() { x.release(); }
};

template <class Step, class AnyRow>
INLINE void take_step(Step& step, int i, const AnyRow& row, Scalar target, int n) {
  step.decide(i, row, target, row.sum([&](auto at, auto a) { return step.terms(at, a); }));
  auto update = [&](auto at, auto a) { step.update(at, a); };
  if constexpr (Step::kMovesAll)
    row.each_column(step.zeros, n, update);
  else
    row.each(update);
}
