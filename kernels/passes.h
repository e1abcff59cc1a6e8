// The two passes over A that every solve is made of: a run of steps, and a measurement.
#pragma once

// What a run reports without touching A again.
struct Tally {
  Real misfit;  // sum of |r|^2, each r as its step found it
  Real gain;    // sum of |r|^2 / w: how far the squared error of a consistent system fell
};

// The right-hand side as a step sees it.
struct Target {
  const Scalar* values;
  Real scale;

  INLINE Scalar operator()(int i) const { return scaled(scale, values[i]); }
};

// A Step has three parts, in the order of its formula:
//   terms(at, a)                       what to sum along the row
//   decide(i, row, target, sums)       the step's scalars, kept in members
//   update(at, a)                      the change to each vector
// It also has `tally`, and `release()` to put its held vectors back. A step that moves every
// column, not only the row's own, sets kMovesAll and has `zeros`.
template <class Step, class AnyRow, class F>
INLINE void each_moved(const Step& step, const AnyRow& row, int n, F f) {
  if constexpr (Step::kMovesAll)
    row.each_column(step.zeros, n, f);
  else
    row.each(f);
}

template <class Step>
INLINE Tally run_steps_in_turn(const Rows& rows, Target target, const Span& span, Step step) {
  Draws draws(span);
  ROLLED for (int left = draws.open(rows); left > 0; left = draws.open(rows)) {
    int i = draws.next(rows);
    auto row = rows.fetch(i);
    Scalar wanted = target(i);
    ROLLED for (; left > 0; --left) {
      // The next row does not depend on x, so its loads overlap this step's reduction.
      int next_i = draws.next(rows);  // after the last step, any row
      auto next_row = rows.fetch(next_i);
      Scalar next_wanted = target(next_i);
      step.decide(i, row, wanted, row.sum([&](auto at, auto a) { return step.terms(at, a); }));
      each_moved(step, row, rows.n, [&](auto at, auto a) { step.update(at, a); });
      i = next_i, row = next_row, wanted = next_wanted;
    }
  }
  step.release();
  Team::sync();
  return step.tally;
}

// A run of plain projections, x += relax * r / (w + shift) * conj(a).
struct Projection {
  Vector<Scalar> x;
  Target target;
  Real relax = 1;
  Real shift = 0;
  Vector<Scalar> lengths{};        // if set, receives each row's step length before any limit
  Vector<Scalar> least{}, most{};  // if set, limits on each row's step length
  Vector<Scalar> lo{}, hi{};       // if set, bounds on x
};

struct ProjectionStep {
  static constexpr bool kMovesAll = false;
  Projection job;
  Rows::Held<Scalar> x;
  Tally tally{};
  Scalar length{};

  template <class At, class A>
  INLINE auto terms(At at, A a) const {
    return pair(a * x(at), abs2(a));
  }
  template <class AnyRow>
  INLINE void decide(int i, const AnyRow&, Scalar target, Pair<Scalar, Real> sums) {
    Real w = usable(sums.second + job.shift);
    length = job.relax * reciprocal(w) * (target - sums.first);
    if (job.lengths.data && Team::rank() == 0) job.lengths.set(i, length);
    if (job.least.data) length = clamp(length, job.least(i), job.most(i));
    tally.misfit += abs2(w * length);
    tally.gain += real_part(conjugate(length) * (w * length));
  }
  template <class At, class A>
  INLINE void update(At at, A a) {
    auto moved = x(at) + length * conjugate(a);
    x.set(at, job.lo.data ? clamp(moved, job.lo(at), job.hi(at)) : moved);
  }
  INLINE void release() { x.release(); }
};

// The sum of |target - A x|^2 over all rows. Products are exact and sums carry twice the digits
// of the data, so cancellation cannot make a wrong answer look converged.
struct Measurement {
  Vector<Scalar> x;
  Target target;
  Vector<Scalar> residuals{};  // if set, receives target - A x
};

// Calls f(i, row) for every row, sharing the rows out among the crews, and sums what it returns.
template <class F>
INLINE auto sum_over_rows(const Rows& rows, F f) {
  decltype(f(0, rows.row<Crew>(0))) sum{};
  ROLLED for (int i = Crew::index(); i < rows.m; i += Crew::count()) {
    if (Crew::rank() == 0 && i < rows.m - 4 * Crew::count()) rows.prefetch(i + 4 * Crew::count());
    auto term = f(i, rows.row<Crew>(i));
    if (Crew::rank() == 0) sum = sum + term;
  }
  Team::sync();
  return Team::total(sum);
}

template <class AnyRow>
INLINE double measure_row(const Measurement& job, int i, const AnyRow& row) {
  const auto ax = row.sum([&](auto at, auto a) { return exact_product(a, job.x(at)); });
  auto r = rounded(exact_product(scalar(job.target.scale), job.target.values[i]) - ax);
  if (job.residuals.data && Crew::rank() == 0) job.residuals.set(i, narrow(r));
  return abs2(r);
}

INLINE double measure_in_turn(const Rows& rows, const Measurement& job) {
  return sum_over_rows(rows, [&](int i, auto row) { return measure_row(job, i, row); });
}

// Only the residuals, and only of the rows that a span will visit.
OUTLINE void measure_span(const Rows& rows, const Span& span, const Measurement& job) {
  ROLLED for (int k = Crew::index(); k < span.count; k += Crew::count()) {
    const int i = span.order.row(span.first + k);
    measure_row(job, i, rows.row<Crew>(i));
  }
  Team::sync();
}
