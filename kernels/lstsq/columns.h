// The state of a column sweep: Kaczmarz on [A; damp I]^H z = 0, from z = [b - A x; -damp x].
// z tends to the least-squares residual, and the step lengths add up to the change in x.
//
// The searched vector is [z | z's damping part, if any | change in x]. x itself is base + change,
// so that a small change keeps all its digits.
//
// A refinement sweeps the change in z instead, from 0, towards [A; damp I]^H z = offset, the
// measured gradient. Its rounding errors are then relative to that change, not to the residual.
// Vectors: base, lengths, gradient, start, least, most, offset, targets.
// Memory: the searched vector, origin, anchor, spare, each of that length.
#pragma once

struct Columns {
  const System& system;
  SearchState& history;
  Real damp;

  INLINE bool damped() const { return system.p.damp.data; }
  INLINE int damping_at() const { return int(padded(system.m())); }
  INLINE int change_at() const { return damping_at() + (damped() ? int(padded(system.n())) : 0); }
  INLINE int length() const { return change_at() + int(padded(system.n())); }

  INLINE Vector<Scalar> searched(int k) const {
    return {system.memory(0).data + k * i64(length())};
  }
  INLINE Vector<Scalar> z() const { return searched(0); }
  INLINE Vector<Scalar> origin() const { return searched(1); }
  INLINE Vector<Scalar> spare() const { return searched(3); }
  INLINE Vector<Scalar> damping(Vector<Scalar> v) const { return {v.data + damping_at()}; }
  INLINE Vector<Scalar> change(Vector<Scalar> v) const { return {v.data + change_at()}; }

  INLINE Vector<Scalar> base() const { return system.vector(0); }
  INLINE Vector<Scalar> lengths() const { return system.vector(1); }
  INLINE Vector<Scalar> gradient() const { return system.vector(2); }
  INLINE Vector<Scalar> start() const { return system.vector(3); }
  INLINE Vector<Scalar> least() const { return system.vector(4); }
  INLINE Vector<Scalar> most() const { return system.vector(5); }
  INLINE Vector<Scalar> offset() const { return system.vector(6); }
  INLINE Vector<Scalar> targets() const { return system.vector(7); }

  INLINE double weight(int j) const { return system.weights()[j] + double(damp) * damp; }

  // The search over the first `entries` of z, of which inner products see `measured`.
  INLINE Search search(int entries, int measured) const {
    return {history,
            as_reals(z()),
            as_reals(origin()),
            as_reals(searched(2)),
            reinterpret_cast<Real*>(system.history()),
            int(system.p.depth),
            kParts * entries,
            kParts * measured};
  }
  INLINE Search search() const { return search(length(), change_at()); }

  // A^H, whose rows the sweeps run along.
  INLINE Rows adjoint() const {
    const Params& p = system.p;
    const SystemState& s = system.state();
    const Scalar* given = p.adjoint.values.data ? item<Scalar>(p.adjoint.values, s.chain) : nullptr;
    return {p.adjoint, given ? given : own_adjoint(), p.adjoint.row_stride, system.n(), system.m(),
            s.a_scale};
  }

  // Whole packs are read from vectors that are written one entry at a time.
  INLINE void clear_vectors() const {
    ROLLED for (int k = 0; k < 8; ++k) clear(system.vector(k), system.n());
    clear(spare(), length());
  }

  // Returns false if A holds a NaN or an infinity.
  OUTLINE bool prepare() const {
    double* norms = system.weights();
    if (!system.setup().has_weights) {
#if !KZ_SPARSE
      if (!system.p.adjoint.values.data)
        transpose(system.rows(), own_adjoint(), system.p.adjoint.row_stride);
#endif
      double total = sum_over_rows(adjoint(), [&](int j, auto column) {
        double w = squared_norm(column);
        if (Crew::rank() == 0) norms[j] = w;
        return w;
      });
      if (!is_finite(total) && !system.matrix_is_finite()) return false;
      system.setup().has_weights = 1;
    }
    return true;
  }

  INLINE Projection projection() const {
    Projection job{z(), {targets().data, 1}, 1, damp * damp, lengths()};
    if (system.bounded()) job.least = least(), job.most = most();
    return job;
  }

  // A sweep meets each entry of the damping part once, so those can move to the right-hand side.
  INLINE void aim() const {
    Team::each(system.n(), [&](auto at) {
      targets().set(at, damped() ? offset()(at) - damp * damping(z())(at) : offset()(at));
    });
    Team::sync();
  }

  // Brings the two short parts of z up to date with the sweep that has just ended.
  INLINE void absorb_sweep() const {
    Team::each(system.n(), [&](auto at) {
      auto step = lengths()(at);
      if (system.bounded()) step = clamp(step, least()(at), most()(at));
      if (damped()) damping(z()).add(at, damp * step);
      change(z()).add(at, -step);
    });
    Team::sync();
  }

  INLINE void gather_x() const {
    Team::each(system.n(), [&](auto at) { system.x().set(at, base()(at) + change(z())(at)); });
    system.clip(system.x());
  }

  // Starts afresh from x, whose residual is in `spare`, and whose gradient a refinement needs.
  INLINE void adopt_x(bool refining) const {
    const int n = system.n();
    clear(z(), length());
    copy(base(), system.x(), n);
    for_indices(n, [&](int j) { offset().set(j, refining ? gradient()(j) : Scalar{}); });
    if (!refining) {
      for_indices(system.m(), [&](int i) { z().set(i, spare()(i)); });
      if (damped()) Team::each(n, [&](auto at) { damping(z()).set(at, -damp * base()(at)); });
    }
    aim();
  }

  // How far z is from the measured residual in `spare`.
  INLINE double drift() const {
    return root(sum_indices(system.m(), [&](int i) { return wide_abs2(z()(i) - spare()(i)); }));
  }

  // The norm of x with each entry multiplied by its column's norm.
  INLINE double scaled_x_norm() const {
    return root(
        sum_indices(system.n(), [&](int j) { return weight(j) * wide_abs2(system.x()(j)); }));
  }

  // The norm of the column-normalised gradient. `gradient` holds damp^2 x - A^H (b - A x).
  // A bound that blocks the way downhill excuses its column.
  INLINE double optimality() const {
    return root(sum_indices(system.n(), [&](int j) {
      Scalar g = gradient()(j);
      if (system.bounded()) {
        Real x = real_part(system.x()(j)), uphill = real_part(g);
        if (uphill > 0 ? x <= real_part(system.lo()(j)) : x >= real_part(system.hi()(j)))
          return 0.0;
      }
      const double w = weight(j);
      if (usable(Real(w)) > 0) return wide_abs2(Real(1 / root(w)) * g);
      // A column too small or large to step on can be shown to be optimal only if it is zero.
      const bool penalised = damp > 0 && peak(system.x()(j)).value > 0;
      return system.weights()[j] == 0 && peak(g).value == 0 && !penalised ? 0.0 : kHuge;
    }));
  }

 private:
  INLINE Scalar* own_adjoint() const {
    return reinterpret_cast<Scalar*>(system.weights() + padded(system.n()));
  }
};
