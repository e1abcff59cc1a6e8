// Randomized Kaczmarz: x += relax * r / w * conj(a), clipped if there are bounds.
// Options: the order of rows, relax.
#pragma once

struct Rk : MethodDefaults {
  static constexpr bool kKeepsLast = true;
  static constexpr bool kProjects = true;

  static INLINE void start(const System& system, State&) {
    if (system.p.option[0] == kWeighted) weigh_rows(system);
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, int(system.p.option[0]), sweep);
  }

  static INLINE Projection projection(const System& system, State&) {
    Projection job{system.x(), system.target(), Real(system.p.option[1])};
    if (system.bounded()) job.lo = system.lo(), job.hi = system.hi();
    return job;
  }
};
