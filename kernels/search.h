// The history search of Gearhart and Koshy, shared by gk and lstsq.
//
// A run of projections moves v from `origin` by d and lowers the squared error by a known gain,
// so <d, solution - origin> = (gain + |d|^2) / 2. The error is already orthogonal to the kept
// directions; stepping along the part of d that is orthogonal to them minimises it over all.
// Complex vectors are searched as real ones of twice the length.
//
// As a difference of two iterates, d carries their rounding errors, and a long step multiplies
// those. What lands in A's null space would never show in a residual. So before such a step the
// search turns careful: a run then starts from d = 0, held in `origin`, and aims at v's residual.
#pragma once

constexpr double kFirstAlarm = 1e4, kAlarmGrowth = 1e3;
constexpr Real kIndependent = 64 * Limits<Real>::eps, kMostlyKept = Real(0.1);
// A step this long costs nearly half the digits.
constexpr Real kLongStep = sizeof(Real) == 8 ? 1 << 24 : 1 << 9;

enum Care { kNever, kOnceNeeded, kCareful };

struct SearchState {
  Uniform<int> kept, newest, care;
  Uniform<double> lowest;  // the least gain per step since the last reset, seen at `anchor`
};

struct Search {
  // Whole sweeps that find no new direction have only rounding or noise left to follow.
  enum Outcome { kGoesOn, kExhausted, kRetreated };

  SearchState& s;
  Vector<Real> v, origin, anchor;
  Real* directions;  // depth + 1 of them: the spare one is built in place
  int depth;
  int length;    // reals in a vector
  int measured;  // the leading reals that inner products see; the rest ride along

  INLINE void forget() const {
    s.kept = 0;
    s.newest = depth;
  }

  INLINE void reset(Care care = kNever) const {
    forget();
    s.care = care;
    s.lowest = kHuge;
    copy(anchor, v, length);
    open_run();
  }

  INLINE bool careful() const { return s.care == kCareful; }
  INLINE void open_run() const {
    // Steps read whole packs of scalars, which reach further than those of reals.
    careful() ? clear(origin, kParts * int(padded(length / kParts))) : copy(origin, v, length);
  }

  INLINE void go_on_after(Outcome found) const { found == kGoesOn ? open_run() : reset(kCareful); }

  // After a careful run, leaves v and `origin` as any other does, and d as the next direction.
  INLINE void close_run() const {
    if (!careful()) return;
    const Vector<Real> d = direction(depth);
    Team::each(length, [&](auto at) {
      d.set(at, origin(at));
      origin.set(at, v(at));
      v.add(at, d(at));
    });
    Team::sync();
  }

  // Noise in the data or in the arithmetic breaks the identity above, and the iterates then grow
  // without limit. That shows as a gain per step far above the lowest seen. The alarm is raised
  // after each strike, because on an ill-conditioned system the gain also swings by itself.
  // v then retreats to the anchor.
  OUTLINE Outcome advance(double gain, int steps, bool whole_sweep, int strikes) const {
    double level = gain / steps, alarm = kFirstAlarm;
    ROLLED for (int k = 0; k < strikes; ++k) alarm *= kAlarmGrowth;
    if (!(level / alarm <= s.lowest)) {
      // A short segment may just have met a rare row, and its progress is worth keeping.
      bool retreat = whole_sweep || !is_finite(level);
      copy(retreat ? v : anchor, retreat ? anchor : v, length);
      forget();
      s.lowest = kHuge;
      return retreat ? kRetreated : kGoesOn;
    }
    if (level < s.lowest) {
      s.lowest = level;
      copy(anchor, v, length);
    }
    if (extrapolate(Real(gain))) return kGoesOn;
    forget();
    return whole_sweep ? kExhausted : kGoesOn;
  }

  INLINE Vector<Real> direction(int age) const {
    int place = s.newest - age;
    place = place < 0 ? place + depth + 1 : place;
#if KZ_ONE_WARP  // short enough for offsets of 32 bits, which saves registers
    return {directions + unsigned(place * int(padded(length)))};
#else
    return {directions + place * padded(length)};
#endif
  }

 private:
  INLINE Real squared(Vector<Real> q) const {
    return Team::sum(measured, [&](auto at) { return abs2(q(at)); });
  }

  // Four directions at a time, so that their reductions overlap.
  INLINE void orthogonalise(Vector<Real> q) const {
    const int kept = s.kept;
    ROLLED for (int age = 0; age < kept; age += 4) {
      auto nth = [&](int k) { return direction(smaller(age + k, kept - 1)); };
      Vector<Real> q0 = nth(0), q1 = nth(1), q2 = nth(2), q3 = nth(3);
      auto dots = Team::sum(measured, [&](auto at) {
        auto u = q(at);
        return pair(pair(u * q0(at), u * q1(at)), pair(u * q2(at), u * q3(at)));
      });
      Real c0 = dots.first.first, c1 = age + 1 < kept ? dots.first.second : 0;
      Real c2 = age + 2 < kept ? dots.second.first : 0,
           c3 = age + 3 < kept ? dots.second.second : 0;
      Team::each(length, [&](auto at) {
        q.add(at, -((c0 * q0(at) + c1 * q1(at)) + (c2 * q2(at) + c3 * q3(at))));
      });
    }
  }

  // Returns false if d holds no new direction.
  INLINE bool extrapolate(Real gain) const {
    const Vector<Real> q = direction(depth);
    if (!careful()) Team::each(length, [&](auto at) { q.set(at, v(at) - origin(at)); });
    const Real dd = squared(q);
    Real qq = dd;
    // A second round repairs the first when most of d cancelled.
    ROLLED for (int round = 0; round < 2 && s.kept > 0; ++round) {
      orthogonalise(q);
      qq = squared(q);
      if (qq > kMostlyKept * dd) break;
    }
    if (!(qq > kIndependent * dd && usable(qq) > 0)) return false;
    const Real step = (gain + dd) / (2 * qq), normalise = 1 / root(qq);
    if (step > kLongStep && s.care == kOnceNeeded) {
      s.care = kCareful;
      copy(v, origin, length);
      return true;
    }
    Team::each(length, [&](auto at) {
      v.set(at, origin(at) + step * q(at));
      q.set(at, normalise * q(at));
    });
    s.kept = smaller(s.kept + 1, depth);
    s.newest = s.newest == depth ? 0 : s.newest + 1;
    return true;
  }
};
