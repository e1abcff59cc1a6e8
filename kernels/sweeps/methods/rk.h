// Randomized Kaczmarz (Strohmer and Vershynin): x += relax * r / w * conj(a).
// Bounds clip x after each step, or with damping after each sweep.
#pragma once

#include "sweeps/method.h"

struct Rk : Method {
  struct Options {
    double order_kind, relax;
  };
  static constexpr bool kProjects = true;
  static constexpr bool kKeepsLast = true;
  static constexpr bool kTakesDamp = true;

  static INLINE int kind(const System& system) { return int(system.options<Options>().order_kind); }
  static INLINE bool needs_weights(const System& system) { return kind(system) == kWeighted; }

  static INLINE Weighing weighing(const System& system) {
    Weighing job = system.weighing();
    job.penalty = wide_abs2(Real(system.state().damp)), job.known = system.p.row_norms;
    return job;
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kind(system), sweep);
  }

  static INLINE Projection projection(const System& system, State&) {
    Projection job = row_projection(system);
    job.relax = Real(system.options<Options>().relax);
    if (system.bounded() && !system.damped()) job.lo = system.lo(), job.hi = system.hi();
    return job;
  }

  static INLINE int end_segment(const System& system, State&, const Segment& segment, i64, int) {
    if (segment.ends_sweep && system.damped()) system.clip(system.x());
    return kNothing;
  }
};

KZ_METHOD(rk, Rk)
