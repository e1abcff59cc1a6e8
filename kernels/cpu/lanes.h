// One matrix, many right-hand sides. Chains with one seed visit the same rows in the same order,
// so a thread runs kLanes of them side by side, one in each SIMD lane, and reads each row once.
//
// Every chain keeps its own state machine and its own vectors. Only when several ask for the
// same pass are their vectors interleaved, which costs little beside the pass itself.
#pragma once

#if KZ_COMPLEX
using Lanes = Complex<Pack>;
INLINE Scalar get_lane(const Lanes& v, int l) { return {v.re[l], v.im[l]}; }
INLINE void set_lane(Lanes& v, int l, Scalar value) { v.re[l] = value.re, v.im[l] = value.im; }
#else
using Lanes = Pack;
INLINE Scalar get_lane(const Lanes& v, int l) { return v[l]; }
INLINE void set_lane(Lanes& v, int l, Scalar value) { v[l] = value; }
#endif

// With fewer chains than this on one pass, each is faster alone.
constexpr int kFewestLanes = KZ_SPARSE ? 2 : kLanes / 2 + 1;

// Calls f(part, j, a) for each entry of a row; part counts 0 to 3 in turn, to spread the sums.
template <class F>
INLINE void for_entries(const Row<Team>& row, F f) {
  auto entry = [&](int part, int k) {
#if KZ_SPARSE
    f(part, row.columns[k], row.values[k]);
#else
    f(part, k, row.values.data[k]);
#endif
  };
  int k = 0;
  for (; k <= row.length - 4; k += 4)
    entry(0, k), entry(1, k + 1), entry(2, k + 2), entry(3, k + 3);
  for (; k < row.length; ++k) entry(0, k);
}

INLINE Real row_weight(const Row<Team>& row) {
#if KZ_SPARSE
  Input<Scalar> values{row.values};
#else
  Input<Scalar> values = row.values;
#endif
  return Team::sum(row.length, [&](auto at) { return abs2(values(at)); });
}

// Lane l of to[j] gets from[l][offset + j].
OUTLINE void stack_vectors(Lanes* to, const Scalar* const* from, i64 offset, int length) {
#if KZ_COMPLEX
  for (int j = 0; j < length; ++j)
    UNROLL for (int l = 0; l < kLanes; ++l) set_lane(to[j], l, from[l][offset + j]);
#else
  Team::each(length, [&](auto at) {
    Pack tile[kLanes];
    UNROLL for (int l = 0; l < kLanes; ++l) tile[l] = load_guarded(from[l] + offset, at);
    transpose_tile(tile);
    UNROLL for (int k = 0; k < kLanes; ++k) if (std::is_same_v<decltype(at), Full> ||
                                                at.j + k < length) to[at.j + k] = tile[k];
  });
#endif
}

INLINE System system_in_slot(const Params& p, char* worker, int slot) {
  const i64 stride = p.stacked ? p.setup_bytes + p.slot_bytes : p.slot_bytes;
  char* start = worker + p.setup_bytes + slot * stride;
  return {p, p.stacked ? start - p.setup_bytes : worker, start, start};
}

// The chains on one pass. Spare lanes repeat the first, and their results are dropped.
template <class Job>
struct Group {
  Job jobs[kLanes];
  int count = 0;

  INLINE const Job& operator[](int l) const { return jobs[l < count ? l : 0]; }

  template <class F>
  INLINE Pack reals(F of) const {
    Pack v;
    for (int l = 0; l < kLanes; ++l) v[l] = of((*this)[l]);
    return v;
  }

  template <class F>
  INLINE void interleave(Lanes* to, int length, F of) const {
    const Scalar* from[kLanes];
    for (int l = 0; l < kLanes; ++l) from[l] = of((*this)[l]);
    stack_vectors(to, from, 0, length);
  }

  template <class F>
  INLINE void separate(const Lanes* from, int length, F of) const {
    for (int first = 0; first < length; first += 64)
      for (int l = 0; l < count; ++l) {
        Scalar* to = of(jobs[l]);
        for (int j = first; j < smaller(first + 64, length); ++j) to[j] = get_lane(from[j], l);
      }
  }
};

// Interleaved copies, after the last slot of a worker. Each holds max(m, n) packs.
class LaneMemory {
 public:
  LaneMemory(const Params& p, char* start)
      : start_(reinterpret_cast<Lanes*>(start)), length_(larger(p.m, p.n)) {}

  Lanes* x() const { return start_; }
  Lanes* out() const { return start_ + length_; }
  Lanes* lower() const { return start_ + 3 * length_; }
  Lanes* upper() const { return start_ + 4 * length_; }

  // b does not change, so it is interleaved again only when the group does.
  template <class Job>
  const Lanes* targets(const Group<Job>& group, int length, bool constant) {
    bool same = constant;
    for (int l = 0; l < kLanes; ++l) {
      same &= held_[l] == group[l].target.values;
      held_[l] = constant ? group[l].target.values : nullptr;
    }
    Lanes* to = start_ + 2 * length_;
    if (!same) group.interleave(to, length, [](const Job& job) { return job.target.values; });
    return to;
  }

 private:
  Lanes* start_;
  i64 length_;
  const Scalar* held_[kLanes] = {};
};

OUTLINE void project_lanes(const Rows& rows, const Span& span, const Group<Projection>& group,
                           const Lanes* targets, const LaneMemory& memory, Tally* tallies) {
  using Job = const Projection&;
  Job first = group[0];
  const bool clips = first.lo.data, limits = first.least.data;
  Lanes *x = memory.x(), *lower = memory.lower(), *upper = memory.upper();
  group.interleave(x, rows.n, [](Job job) { return job.x.data; });
  if (clips || limits) {
    int length = clips ? rows.n : rows.m;
    group.interleave(lower, length, [&](Job job) { return (clips ? job.lo : job.least).data; });
    group.interleave(upper, length, [&](Job job) { return (clips ? job.hi : job.most).data; });
  }
  const Pack scale = group.reals([](Job job) { return job.target.scale; });
  const Pack shift = group.reals([](Job job) { return job.shift; });
  Pack misfit{}, gain{};

  Draws draws(span);
  for (int left = span.count; left > 0; --left) {
    const int i = draws.next(rows);
    const Row<Team> row = rows.row(i);
    const Lanes target = scale * targets[i];
    Lanes dots[4] = {};
    for_entries(row, [&](int part, int j, Scalar a) { dots[part] = dots[part] + a * x[j]; });
    const Pack w = usable(row_weight(row) + shift);
    Lanes length =
        first.relax * reciprocal(w) * (target - ((dots[0] + dots[1]) + (dots[2] + dots[3])));
    if (first.lengths.data)
      for (int l = 0; l < group.count; ++l) group.jobs[l].lengths.set(i, get_lane(length, l));
    if (limits) length = clamp(length, lower[i], upper[i]);
    misfit += abs2(w * length);
    gain += real_part(conjugate(length) * (w * length));
    if (clips)
      for_entries(
          row, [&](int, int j, Scalar a) { x[j] = clamp(x[j] + a * length, lower[j], upper[j]); });
    else
      for_entries(row, [&](int, int j, Scalar a) { x[j] = x[j] + conjugate(a) * length; });
  }
  group.separate(x, rows.n, [](Job job) { return job.x.data; });
  for (int l = 0; l < group.count; ++l) tallies[l] = {misfit[l], gain[l]};
}

// exact_product for a value in every lane, kept lane by lane.
#if KZ_DOUBLE
using ExactLanes = Twofold<Doubles>;
INLINE ExactLanes exact_lanes(Pack a, const Pack& x) { return exact_product(a, x); }
INLINE ExactLanes exact_lanes(Real a, const Pack& x) { return exact_product(a - Pack{}, x); }
INLINE double rounded_lane(const ExactLanes& v, int l) { return v.hi[l] + v.lo[l]; }
#else
using ExactLanes = Pair<Doubles, Doubles>;
INLINE ExactLanes operator-(ExactLanes a, ExactLanes b) {
  return {a.first - b.first, a.second - b.second};
}
INLINE ExactLanes exact_lanes(Pack a, const Pack& x) {
  return {widen(a, 0) * widen(x, 0), widen(a, 1) * widen(x, 1)};
}
INLINE ExactLanes exact_lanes(Real a, const Pack& x) {
  const float* halves = reinterpret_cast<const float*>(&x);
  return {double(a) * widen(load_pack<HalfFloats>(halves)),
          double(a) * widen(load_pack<HalfFloats>(halves + kLanes / 2))};
}
INLINE double rounded_lane(const ExactLanes& v, int l) {
  return l < kLanes / 2 ? v.first[l] : v.second[l - kLanes / 2];
}
#endif

INLINE Complex<ExactLanes> exact_lanes(Pack a, const Complex<Pack>& x) {
  return {exact_lanes(a, x.re), exact_lanes(a, x.im)};
}
INLINE Complex<ExactLanes> exact_lanes(Complex<Real> a, const Complex<Pack>& x) {
  return {exact_lanes(a.re, x.re) - exact_lanes(a.im, x.im),
          exact_lanes(a.re, x.im) + exact_lanes(a.im, x.re)};
}
INLINE Complex<double> rounded_lane(const Complex<ExactLanes>& v, int l) {
  return {rounded_lane(v.re, l), rounded_lane(v.im, l)};
}

OUTLINE void measure_lanes(const Rows& rows, const Group<Measurement>& group, const Lanes* targets,
                           const LaneMemory& memory, double* squares) {
  using Job = const Measurement&;
  Lanes *x = memory.x(), *out = memory.out();
  const bool keeps = group[0].residuals.data;
  group.interleave(x, rows.n, [](Job job) { return job.x.data; });
  const Pack scale = group.reals([](Job job) { return job.target.scale; });
  double sums[kLanes] = {};
  for (int i = 0; i < rows.m; ++i) {
    decltype(exact_lanes(scale, *x)) dots[2] = {};
    for_entries(rows.row(i), [&](int part, int j, Scalar a) {
      dots[part % 2] = dots[part % 2] + exact_lanes(a, x[j]);
    });
    const auto residuals = exact_lanes(scale, targets[i]) - (dots[0] + dots[1]);
    UNROLL for (int l = 0; l < kLanes; ++l) {
      auto r = rounded_lane(residuals, l);
      sums[l] += abs2(r);
      if (keeps) set_lane(out[i], l, narrow(r));
    }
  }
  if (keeps) group.separate(out, rows.m, [](Job job) { return job.residuals.data; });
  for (int l = 0; l < group.count; ++l) squares[l] = sums[l];
}
