// The rows of a parallel-beam scan, made as they are needed. _matrices/beam.py has the tables.
//
// A ray crosses the lines of the image, which are its rows or its columns, and is interpolated
// between two pixels on each (Joseph's method). Crossings are in fixed point, so that rays two
// pixels apart can never meet through rounding. The image has a border of one pixel.
#pragma once

#include "base/numbers.h"

enum BeamTask { kSweep, kProject, kBackproject };

template <class Int, class R>
struct Crossing {
  Int pixel;    // the other one is Ray::across further on
  R own, next;  // their weights
};

// The types for one line at a time. cpu/beam.h has those for a pack of lines.
struct OneLine {
  using Long = i64;
  using Int = int;
  using R = Real;
  template <class To, class From>
  static INLINE To as(From v) {
    return To(v);
  }
};

struct Ray {
  static constexpr double kOne = 4294967296.0;
  i64 start, step;
  int size, first, end;  // the lines that it crosses within the image
  int along, across;     // strides in the image
  Real length;           // between two lines
  bool moves_on;         // a ray of a larger offset crosses further on

  INLINE Ray(const Beam& beam, i64 view, int ray) : size(int(beam.size)) {
    const double* const own = beam.views + 4 * view;
    start = i64(MATH(rint)(beam.offsets[ray] * own[0] * kOne) + own[1]), step = i64(own[2]);
    along = own[3] ? int(beam.stride) : 1, across = own[3] ? 1 : int(beam.stride);
    length = Real(MATH(fabs)(own[0])), moves_on = own[0] > 0;
    const double before = -kOne - start, after = size * kOne - 1 - start;
    const double from = (step > 0 ? before : after) / (step ? step : 1);
    const double to = (step > 0 ? after : before) / (step ? step : 1);
    first = step ? int(clamp(MATH(ceil)(from), 0.0, double(size))) : 0;
    end = step ? int(clamp(MATH(floor)(to) + 1, 0.0, double(size)))
               : size * (before <= 0 && after >= 0);
  }

  template <class T = OneLine>
  INLINE auto at(typename T::Int line, const typename T::Long& position) const {
    using Int = typename T::Int;
    using R = typename T::R;
    const Int near = T::template as<Int>(position >> 32);
    const Int fraction = T::template as<Int>(position >> 1) & 0x7fffffff;
    const R next = T::template as<R>(fraction) * (Real(2 / kOne) * length);
    return Crossing<Int, R>{(line + 1) * along + (near + 1) * across,
                            T::template as<R>(near) >= 0 ? length - next : R{},
                            T::template as<R>(near) < Real(size - 1) ? next : R{}};
  }
  INLINE auto at(int line) const { return at(line, start + line * step); }

  // The multiple of the row that a step adds to x. A missing ray has a NaN, and adds nothing.
  template <class V>
  INLINE V gain(const Params& p, V measured, V sum, Real squared_norm) const {
    const Real share = Real(p.options[0]) / larger(squared_norm, Real(kLeastRayNorm * size));
    return measured == measured ? share * (measured - sum) : V{};
  }
};
