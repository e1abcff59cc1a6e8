// Accelerated randomized Kaczmarz (Liu and Wright), with rows drawn uniformly:
//   y = alpha v + (1 - alpha) x;  p = r(y) / w * conj(a)
//   x = y + p;  v = beta v + (1 - beta) y + gamma p
// Without lambda it starts as plain Kaczmarz, and estimates lambda from how fast that goes.
// Option: lambda, or a negative number. Vectors: v, zeros.
#pragma once

struct Ark : MethodDefaults {
  static constexpr bool kCanDiverge = true;
  static constexpr int kFirstLook = 5, kSecondLook = 15;

  struct State {
    Uniform<double> lambda;  // negative during the burn-in
    Uniform<double> gamma, first_residual;
  };

  struct Step {
    static constexpr bool kMovesAll = true;
    Rows::Held<Scalar> x;
    Rows::AlsoHeld v;
    Vector<Scalar> zeros;
    State& state;
    double m, gamma;
    Tally tally{};
    Real alpha = 0, beta = 0, reach = 1;  // with these, v follows x through plain projections
    Scalar length{};

    template <class At, class A>
    INLINE auto terms(At at, A a) const {
      return pair(pair(a * x(at), a * v(at)), abs2(a));
    }
    template <class AnyRow, class Sums>
    INLINE void decide(int, const AnyRow&, Scalar target, Sums sums) {
      const double lambda = state.lambda;
      if (lambda >= 0) {
        double half = (1 - lambda * gamma * gamma) / (2 * m);
        gamma = half + root(half * half + gamma * gamma);
        alpha = Real(m - gamma * lambda) / Real(gamma * (m * m - lambda));
        beta = 1 - Real(gamma * lambda) / Real(m);
        reach = Real(gamma);
      }
      Scalar r = target - (alpha * sums.first.second + (1 - alpha) * sums.first.first);
      length = reciprocal(usable(sums.second)) * r;
      tally.misfit += abs2(r);
    }
    template <class At, class A>
    INLINE void update(At at, A a) {
      auto y = x(at) + alpha * (v(at) - x(at));
      auto p = length * conjugate(a);
      x.set(at, y + p);
      v.set(at, y + beta * (v(at) - y) + reach * p);
    }
    INLINE void release() {
      x.release(), v.release();
      state.gamma = gamma;
    }
  };

  // The true lambda is at most m / rank; the formulas need it below m^2, even for m = 1.
  static INLINE void accelerate(const System& system, State& state, double lambda) {
    state.lambda = smaller(lambda, system.m() / 2.0);
    state.gamma = 0;
    copy(system.vector(0), system.x(), system.n());
  }

  static INLINE void start(const System& system, State& state) {
    clear(system.vector(1), system.n());
    accelerate(system, state, system.p.option[0]);
  }

  // Momentum grows as lambda falls, so a larger one is the safer guess.
  static INLINE void recover(const System& system, State& state) {
    double lambda = state.lambda;
    accelerate(system, state, lambda < 0 ? lambda : larger(4 * lambda, 1e-8));
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kUniform, sweep);
  }

  static INLINE Tally run(const System& system, State& state, const Span& span, i64) {
    Rows rows = system.rows();
    return run_steps(rows, system.target(), span,
                     Step{rows.hold(system.x()), rows.also_hold(system.vector(0)), system.vector(1),
                          state, double(system.m()), state.gamma});
  }

  static INLINE bool end_segment(const System& system, State& state, const Segment& segment,
                                 i64 sweeps, int) {
    bool looks = sweeps == kFirstLook || sweeps == kSecondLook;
    if (!segment.ends_sweep || state.lambda >= 0 || !looks) return false;
    double residual = root(sum_over_rows(system.rows(), [&](int i, auto row) {
      auto sums = row.sum([&](auto at, auto a) { return pair(a * system.x()(at), abs2(a)); });
      return double(reciprocal(usable(sums.second)) * abs2(system.target()(i) - sums.first));
    }));
    if (sweeps == kFirstLook) {
      state.first_residual = residual;
      return false;
    }
    // lambda = m (1 - ratio^(1 / (2 steps))). An estimate needs no more than single precision.
    double ratio = residual / state.first_residual;
    ratio = ratio < 0.99 ? larger(ratio, 1e-30) : 0.99;  // no progress would give lambda <= 0
    double rate = MATH(logf)(float(ratio)) / (2.0 * (kSecondLook - kFirstLook) * system.m());
    accelerate(system, state, -system.m() * double(MATH(expm1f)(float(rate))));
    return false;
  }
};
