// Iterative refinement for a chain of `solve`. Rounding errors are in proportion to the iterate,
// and in the end they hide what is left of the residual. From then on the method solves for a
// correction instead, A d = b - A base, from d = 0: system.x() holds d, except during a check.
#pragma once

struct Correction {
  const System& system;
  Uniform<int>& under_way;

  // Where a check leaves the residual for `adopt_x`.
  INLINE Vector<Scalar> residuals() const { return cold(2); }
  INLINE Target target() const { return under_way ? Target{residuals().data, 1} : system.target(); }

  INLINE void enter_check() const {
    if (!under_way) return;
    const Vector<Scalar> x = system.x();
    Team::each(system.n(), [&](auto at) {
      paused().set(at, x(at));
      x.add(at, base()(at));
    });
  }

  INLINE void leave_check() const {
    if (under_way) copy(system.x(), paused(), system.n());
  }

  // Leaves a check with a new correction, to the x that was checked.
  INLINE void adopt_x() const {
    copy(base(), system.x(), system.n());
    clear(system.x(), system.n());
    under_way = 1;
  }

 private:
  INLINE Vector<Scalar> cold(int k) const {
    return {reinterpret_cast<Scalar*>(system.slot + system.p.cold_at) + k * padded(system.p.n)};
  }
  INLINE Vector<Scalar> base() const { return cold(0); }
  INLINE Vector<Scalar> paused() const { return cold(1); }
};
