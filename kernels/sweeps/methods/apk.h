// Kaczmarz with a diagonal preconditioner s that is fitted to earlier iterates (Ma):
//   x += r / (a . s conj(a)) * s * conj(a),  rows drawn in proportion to that denominator.
//
// After every `interval` sweeps come two sweeps in one shuffled order. The first keeps its start
// and its m step lengths; the second replays it alongside, and so knows where the iterate went in
// the m steps after each one. s is the least-squares fit of s * u to that, with u the step that
// plain Kaczmarz would have taken.
#pragma once

#include "sweeps/method.h"

struct Apk : Method {
  struct Options {
    double alpha, interval;
  };
  struct Work : Workspace {
    using Workspace::Workspace;
    Vector<Real> scales = per_column<Real>();
    Vector<Scalar> past = per_column<Scalar>();
    Vector<Real> fit = per_column<Real>();
    Vector<Real> energy = per_column<Real>();
    Vector<Scalar> lengths = per_row();
    double* scaled_norms = doubles_per_row();
    double* cumulative = doubles_per_row();
  };
  struct State {
    Uniform<int> fit_is_sound;
  };
  static constexpr bool kCanDiverge = true;

  // Negative in a sampled sweep, 0 in the recorded one, 1 in the replay.
  static INLINE int stage(const System& system, i64 sweep) {
    const unsigned interval = unsigned(system.options<Options>().interval);
    return int(unsigned(sweep) % (interval + 2) - interval);
  }

  template <class X>
  struct Step {
    static constexpr bool kMovesAll = false;
    X x;
    Vector<Real> s;
    Tally tally{};
    Scalar length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(a * x(at), s(at) * abs2(a));
    }
    template <class AnyRow>
    INLINE void decide(int, const AnyRow&, Scalar target, Pair<Scalar, Real> sums) {
      const Scalar r = target - sums.first;
      length = reciprocal(usable(sums.second)) * r;
      tally.misfit += abs2(r);
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      x.add(at, length * (s(at) * conjugate(a)));
    }
    INLINE void release() { x.release(); }
  };

  // The same step, while it is recorded or replayed.
  struct FitStep : Step<Vector<Scalar>> {
    const System& system;
    bool replays;
    int position;
    Scalar past_length{}, plain_length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(Step::terms(at, a), abs2(a));
    }
    template <class AnyRow, class Sums>
    INLINE void decide(int i, const AnyRow& row, Scalar target, Sums sums) {
      Step::decide(i, row, target, sums.first);
      if (replays) {
        past_length = Work(system).lengths(i);
        plain_length = usable(sums.first.second) * reciprocal(usable(sums.second)) * past_length;
      } else if (Team::rank() == 0) {
        Work(system).lengths.set(i, length);
      }
      ++position;
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      Step::update(at, a);
      if (!replays) return;
      const Work work(system);
      if (position > 1) {
        const auto u = plain_length * conjugate(a);
        work.fit.add(at, real_part(conjugate(u) * (x(at) - work.past(at))));
        work.energy.add(at, abs2(u));
      }
      work.past.add(at, past_length * (s(at) * conjugate(a)));
    }
  };

  static INLINE Weighing weighing(const System& system) {
    const Work work(system);
    return {work.scaled_norms, work.cumulative, work.scales};
  }

  static INLINE int start(const System& system, State& state) {
    const Vector<Real> s = Work(system).scales;
    Team::each(system.n(), [&](auto at) { s.set(at, decltype(s(at)){} + 1); });
    state.fit_is_sound = 0;
    return kWeigh;
  }

  static INLINE int recover(const System& system, State& state) { return start(system, state); }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    const int replay = stage(system, sweep);
    return sweep_order(replay < 0 ? kWeighted : kShuffle, system.m(), system.state().seed,
                       sweep - (replay > 0), Work(system).cumulative);
  }

  static INLINE Tally run(const System& system, State&, const Span& span, i64 sweep) {
    const Rows rows = system.rows();
    const Vector<Real> s = Work(system).scales;
    const int replay = stage(system, sweep);
    if (replay < 0)
      return run_steps(rows, system.target(), span,
                       Step<Rows::Held<Scalar>>{rows.hold(system.x()), s});
    return run_steps(rows, system.target(), span,
                     FitStep{{system.x(), s}, system, replay > 0, span.first});
  }

  static INLINE int end_segment(const System& system, State& state, const Segment& segment,
                                i64 sweeps, int) {
    if (!segment.ends_sweep) return kNothing;
    const Work work(system);
    const int n = system.n();
    if (stage(system, sweeps) == 0) {
      copy(work.past, system.x(), n);
      clear(work.fit, n), clear(work.energy, n);
      state.fit_is_sound = 1;
    }
    if (stage(system, sweeps - 1) != 1 || !state.fit_is_sound) return kNothing;
    const Real mean = Team::sum(n, [&](auto at) { return work.energy(at); }) / n;
    const Real alpha = usable(Real(system.options<Options>().alpha) * mean);
    if (alpha == 0) return kNothing;
    for_indices(n, [&](int j) {
      work.scales.set(
          j, larger(Real(kLeastApkScale), (work.fit(j) + alpha) / (work.energy(j) + alpha)));
    });
    return kWeigh;
  }
};

KZ_METHOD(apk, Apk)
