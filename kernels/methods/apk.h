// Kaczmarz with a diagonal preconditioner s that is fitted to the history:
//   x += r / (a . s conj(a)) * s * conj(a),  rows drawn in proportion to that denominator.
//
// After every `interval` sweeps come two sweeps in one shuffled order. The first keeps its start
// and its m step lengths; the second replays it alongside, and so knows where the iterate went in
// the m steps after each one. s is the least-squares fit of s * u to that, with u the step that
// plain Kaczmarz would have taken.
// Options: alpha, interval. Vectors: s, past, fit, energy. Memory: lengths, two for the weights.
#pragma once

struct Apk : MethodDefaults {
  static constexpr bool kCanDiverge = true;
  static constexpr Real kFloor = Real(0.01);

  struct State {
    Uniform<int> fit_is_sound;
  };

  static INLINE Vector<Real> scales(const System& system) { return as_reals(system.vector(0)); }
  static INLINE Vector<Scalar> past(const System& system) { return system.vector(1); }
  static INLINE Vector<Real> fit(const System& system) { return as_reals(system.vector(2)); }
  static INLINE Vector<Real> energy(const System& system) { return as_reals(system.vector(3)); }
  static INLINE double* weights(const System& system) {
    return reinterpret_cast<double*>(system.memory(1).data);
  }

  // Negative in a sampled sweep, 0 in the recorded one, 1 in the replay.
  static INLINE int stage(const System& system, i64 sweep) {
    unsigned interval = unsigned(system.p.option[1]);
    return int(unsigned(sweep) % (interval + 2) - interval);
  }

  struct Step {
    static constexpr bool kMovesAll = false;
    Rows::Held<Scalar> x;
    Vector<Real> s;
    Tally tally{};
    Scalar length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(a * x(at), s(at) * abs2(a));
    }
    template <class AnyRow>
    INLINE void decide(int, const AnyRow&, Scalar target, Pair<Scalar, Real> sums) {
      Scalar r = target - sums.first;
      length = reciprocal(usable(sums.second)) * r;
      tally.misfit += abs2(r);
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      x.add(at, length * (s(at) * conjugate(a)));
    }
    INLINE void release() { x.release(); }
  };

  struct FitStep {
    static constexpr bool kMovesAll = false;
    const System& system;
    bool replay;
    int position;
    Tally tally{};
    Scalar length{}, past_length{}, plain_length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(a * system.x()(at), pair(scales(system)(at) * abs2(a), abs2(a)));
    }
    template <class AnyRow, class Sums>
    INLINE void decide(int i, const AnyRow&, Scalar target, Sums sums) {
      Scalar r = target - sums.first;
      Real scaled_w = usable(sums.second.first);
      length = reciprocal(scaled_w) * r;
      tally.misfit += abs2(r);
      if (replay) {
        past_length = system.memory(0)(i);
        plain_length = scaled_w * reciprocal(usable(sums.second.second)) * past_length;
      } else if (Team::rank() == 0) {
        system.memory(0).set(i, length);
      }
      ++position;
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      auto direction = scales(system)(at) * conjugate(a);
      system.x().add(at, length * direction);
      if (!replay) return;
      if (position > 1) {
        auto u = plain_length * conjugate(a);
        fit(system).add(at, real_part(conjugate(u) * (system.x()(at) - past(system)(at))));
        energy(system).add(at, abs2(u));
      }
      past(system).add(at, past_length * direction);
    }
    INLINE void release() {}
  };

  static INLINE void reweigh(const System& system) {
    Vector<Real> s = scales(system);
    accumulate_weights(system.rows(), weights(system), [&](auto row) {
      return row.sum([&](auto at, auto a) { return rounded(exact_product(s(at), abs2(a))); });
    });
  }

  static INLINE void start(const System& system, State& state) {
    Vector<Real> s = scales(system);
    Team::each(system.n(), [&](auto at) { s.set(at, decltype(s(at)){} + 1); });
    state.fit_is_sound = 0;
    reweigh(system);
  }

  static INLINE void recover(const System& system, State& state) { start(system, state); }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    int replay = stage(system, sweep);
    return sweep_order(replay < 0 ? kWeighted : kShuffle, system.m(), system.state().seed,
                       sweep - (replay > 0), weights(system));
  }

  static INLINE Tally run(const System& system, State&, const Span& span, i64 sweep) {
    Rows rows = system.rows();
    int replay = stage(system, sweep);
    if (replay < 0)
      return run_steps(rows, system.target(), span, Step{rows.hold(system.x()), scales(system)});
    return run_steps(rows, system.target(), span, FitStep{system, replay > 0, span.first});
  }

  static INLINE bool end_segment(const System& system, State& state, const Segment& segment,
                                 i64 sweeps, int) {
    if (!segment.ends_sweep) return false;
    const int n = system.n();
    if (stage(system, sweeps) == 0) {
      copy(past(system), system.x(), n);
      clear(fit(system), n);
      clear(energy(system), n);
      state.fit_is_sound = 1;
    } else if (stage(system, sweeps - 1) == 1 && state.fit_is_sound) {
      Vector<Real> s = scales(system), num = fit(system), den = energy(system);
      Real mean = Team::sum(n, [&](auto at) { return den(at); }) / n;
      Real alpha = usable(Real(system.p.option[0]) * mean);
      if (alpha == 0) return false;
      for_indices(n, [&](int j) { s.set(j, larger(kFloor, (num(j) + alpha) / (den(j) + alpha))); });
      reweigh(system);
    }
    return false;
  }
};
