// The search of Gearhart and Koshy over the directions of earlier runs.
//
// A run of projections moves v from `origin` by d, and lowers the squared error by a known gain.
// So <d, solution - origin> = (gain + |d|^2) / 2. The error is already orthogonal to the kept
// directions, and a step along the part q of d that is orthogonal to them minimises it over all:
//   v = origin + (gain + |d|^2) / (2 |q|^2) * q
// Complex vectors are searched as real ones of twice the length.
//
// Space holds one system's vectors (sweeps/search.h), or those of one system in each SIMD lane
// (cpu/systems_in_lanes/). Its `Value` is a real or a pack to match.
#pragma once

#include "base/vectors.h"
#include "tuning.h"

template <class Value>
struct DirectionsState {
  Uniform<Value> kept;
  Uniform<int> newest;
};

// Noise in the data or in the arithmetic breaks the identity above, and the iterates then grow
// without limit. That shows as a gain for each step, `level`, far above the lowest seen.
template <class Value>
INLINE auto is_calm(Value level, Value lowest, Value alarm) {
  return level / alarm <= lowest;
}

template <class Space>
struct Directions {
  using Value = typename Space::Value;
  using Array = Vector<Value>;

  struct Proposal {
    Value dd, qq, step;
    decltype(Value{} < Value{}) moves;  // d holds a new direction

    // A step this long magnifies the rounding in d by nearly half the digits.
    INLINE auto is_long() const { return step > Real(kLongStep.of(kSingle)); }
  };

  DirectionsState<Value>& state;
  Value* ring;  // depth + 1 vectors: the spare one is built in place
  int depth;
  int length;        // reals in a vector
  int inner_length;  // the leading reals that inner products see; the rest ride along

  INLINE void forget() const {
    state.kept = Value{};
    state.newest = depth;
  }

  INLINE Array direction(int age) const {
    const int place = state.newest - age;
    return {ring + Space::offset(place < 0 ? place + depth + 1 : place, length)};
  }
  INLINE Array spare() const { return direction(depth); }

  // From d in `spare`, leaves q there.
  INLINE Proposal propose(Value gain) const {
    const Array q = spare();
    auto squared = [&] { return Space::sum(inner_length, [&](auto at) { return abs2(q(at)); }); };
    const Value dd = squared();
    Value qq = dd;
    // A second round repairs the first when most of d cancelled.
    auto wanted = Value(state.kept) > 0;
    ROLLED for (int round = 0; round < 2 && Space::any(wanted); ++round) {
      orthogonalise(q, wanted ? Value(state.kept) : Value{});
      qq = squared();
      wanted &= qq <= Real(kMostlyKept) * dd;
    }
    return {dd, qq, (gain + dd) / (2 * qq),
            decltype(wanted)((qq > Real(kIndependent * kEps) * dd) & (usable(qq) > 0))};
  }

  // Moves v and keeps q. Where there is no new direction, v stays and the old ones are forgotten.
  INLINE void accept(const Proposal& found, Array v, Array origin) const {
    const Array q = spare();
    const Value normalise = 1 / root(found.qq);
    Space::each(length, [&](auto at) {
      v.set(at, found.moves ? origin(at) + found.step * q(at) : v(at));
      q.set(at, found.moves ? normalise * q(at) : decltype(q(at)){});
    });
    state.kept = found.moves ? smaller(Value(state.kept) + 1, Value{} + Real(depth)) : Value{};
    state.newest = state.newest == depth ? 0 : state.newest + 1;
  }

 private:
  // Four directions at a time, so that their reductions overlap.
  INLINE void orthogonalise(Array q, Value kept) const {
    const int most = Space::most(kept);
    ROLLED for (int age = 0; age < most; age += 4) {
      auto nth = [&](int k) { return direction(smaller(age + k, most - 1)); };
      const Array q0 = nth(0), q1 = nth(1), q2 = nth(2), q3 = nth(3);
      const auto dots = Space::sum(inner_length, [&](auto at) {
        const auto u = q(at);
        return pair(pair(u * q0(at), u * q1(at)), pair(u * q2(at), u * q3(at)));
      });
      auto if_kept = [&](int k, Value dot) { return kept > Real(age + k) ? dot : Value{}; };
      const Value c0 = if_kept(0, dots.first.first), c1 = if_kept(1, dots.first.second);
      const Value c2 = if_kept(2, dots.second.first), c3 = if_kept(3, dots.second.second);
      Space::each(length, [&](auto at) {
        q.add(at, -((c0 * q0(at) + c1 * q1(at)) + (c2 * q2(at) + c3 * q3(at))));
      });
    }
  }
};
