// One chain's view of its inputs, its workspace and its outputs.
//
// A chain works on (2^ea A) y = 2^eb b, with y = 2^(eb - ea) x. Powers of two change no digit,
// and they keep every square in range whatever units the caller uses.
#pragma once

constexpr int kHeaderBytes = 64;      // at the start of a worker's set-up
constexpr int kScalarBytes = 512;     // at the start of a slot
constexpr double kMargin = 1 + 1e-6;  // covers the rounding in a measured norm
constexpr double kDenseCurvePoints = 512;

// A worker keeps what it has learnt about a matrix for as long as its chains share it.
struct Setup {
  Uniform<i64> next_chain, end_chain;
  Uniform<i64> matrix_key;
  Uniform<int> a_exponent;
  Uniform<int> has_weights;
};
static_assert(sizeof(Setup) <= kHeaderBytes, "the set-up header outgrew its place");

struct SystemState {
  Uniform<i64> chain;  // negative while the slot is idle
  Uniform<i64> steps;
  Uniform<const Scalar*> a, b;
  Uniform<i64> row_stride;
  Uniform<u64> seed;
  Uniform<Real> a_scale, b_scale;
  Uniform<int> x_exponent;
  Uniform<double> b_norm, tolerance;
  Uniform<i64> curve_length;
  Uniform<double> curve_sweeps, next_point;
};

template <class T>
INLINE const T* item(const Operand& operand, i64 chain) {
  i64 index = operand.index ? operand.index[chain] : chain;
  return static_cast<const T*>(operand.data) + index * operand.stride;
}

enum Start { kFromZero, kFromGuess, kBadInput };

struct System {
  const Params& p;
  Address worker;
  Address slot;
  char* near;

  INLINE int m() const { return int(p.m); }
  INLINE int n() const { return int(p.n); }
  INLINE bool bounded() const { return !KZ_COMPLEX && p.lo.data; }
  // rtol = atol = 0 asks for exactly max_sweeps.
  INLINE bool fixed() const { return p.rtol == 0 && p.atol == 0; }

  INLINE Setup& setup() const { return *reinterpret_cast<Setup*>(worker); }
  INLINE double* weights() const { return reinterpret_cast<double*>(worker + kHeaderBytes); }
  INLINE SystemState& state() const { return *reinterpret_cast<SystemState*>(near); }
  INLINE bool idle() const { return state().chain < 0; }

  // All scalar state of a chain; State starts with a SystemState.
  template <class State>
  INLINE State& scalars() const {
    static_assert(sizeof(State) <= kScalarBytes, "the scalar state outgrew its place");
    return *reinterpret_cast<State*>(near);
  }

  INLINE Scalar* area(i64 offset) const {
    return reinterpret_cast<Scalar*>((offset < p.near_bytes ? near : slot) + offset);
  }
  INLINE Vector<Scalar> common(int k) const {
#if KZ_ONE_WARP  // always on chip, where addresses are half as wide
    return {reinterpret_cast<Scalar*>(near + kScalarBytes) + k * int(padded(n()))};
#else
    return {area(kScalarBytes) + k * padded(p.n)};
#endif
  }
  INLINE Vector<Scalar> x() const { return common(0); }
  INLINE Vector<Scalar> best() const { return common(1); }
  INLINE Vector<Scalar> lo() const { return common(2); }
  INLINE Vector<Scalar> hi() const { return common(3); }
  // The method's k-th vector of length n, and of length m.
  INLINE Vector<Scalar> vector(int k) const { return common((bounded() ? 4 : 2) + k); }
  INLINE Vector<Scalar> memory(int k) const { return {area(p.memory_at) + k * padded(p.m)}; }
  INLINE Scalar* history() const { return area(p.history_at); }
  // A vector of length m that few chains need, and that is never held on chip.
  INLINE Vector<Scalar> cold() const { return {reinterpret_cast<Scalar*>(slot + p.cold_at)}; }

  INLINE Rows rows() const {
    return {p.a, state().a, state().row_stride, m(), n(), state().a_scale};
  }
  INLINE Target target() const { return {state().b, state().b_scale}; }

  OUTLINE double largest_entry(int row_count) const {
    Rows some{p.a, state().a, state().row_stride, row_count, n(), 1};
    auto largest = [](int, auto row) { return row.sum([](auto, auto a) { return peak(a); }); };
    return sum_over_rows(some, largest).value;
  }
  INLINE bool matrix_is_finite() const { return is_finite(largest_entry(m())); }

  OUTLINE Start load(i64 chain) const {
    SystemState& s = state();
    s.chain = chain;
    s.steps = 0;
    s.curve_length = 0;
    s.next_point = 0;
    s.a = item<Scalar>(p.a.values, chain);
    s.row_stride = p.a.row_stride;
    s.b = item<Scalar>(p.b, chain);
    s.seed = *item<u64>(p.seed, chain);
    Input<Scalar> b{s.b};
    const double b_peak = Team::sum(m(), [&](auto at) { return peak(b(at)); }).value;
    int a_exponent = matrix_exponent(chain, b_peak != 0 && !in_safe_range(b_peak));
    int b_exponent = b_peak == 0 ? a_exponent : normalising_exponent(b_peak);
    Real b_scale = Real(power_of_two(b_exponent));
    s.a_scale = Real(power_of_two(a_exponent));
    s.b_scale = b_scale;
    s.x_exponent = b_exponent - a_exponent;
    s.b_norm = root(Team::sum(m(), [&](auto at) { return wide_abs2(scaled(b_scale, b(at))); }));
    s.tolerance = larger(p.rtol * s.b_norm, p.atol * b_scale);

    clear(x(), n());
    if (bounded()) {
      load_scaled(lo(), p.lo);
      load_scaled(hi(), p.hi);
    }
    if (!is_finite(b_peak)) return kBadInput;
    if (p.x0.data) {
      Input<Scalar> x0{item<Scalar>(p.x0, chain)};
      if (!is_finite(Team::sum(n(), [&](auto at) { return peak(x0(at)); }).value)) return kBadInput;
      // With b = 0 no relative tolerance can be met from anywhere but the answer itself.
      if (b_peak != 0 || fixed()) load_scaled(x(), p.x0);
    }
    clip(x());
    return p.x0.data || bounded() ? kFromGuess : kFromZero;
  }

  // Says that the `count` matrices after this chain's are likely to be needed next.
  INLINE void expect_matrices(int count) const {
    const Operand& all = p.a.values;
    Lookahead::expect(state().a + all.stride, all.index ? 0 : count * all.stride * sizeof(Scalar));
  }

  // Goes on with a copy of A whose rows start on cache lines, if the set-up has room for one.
  INLINE void align_rows() const {
#if !KZ_SPARSE && !KZ_ONE_WARP
    if (!p.aligned_at) return;
    Scalar* aligned = reinterpret_cast<Scalar*>(worker + p.aligned_at);
    const Rows given = rows();
    for (int i = 0; i < m(); ++i) {
      const Vector<Scalar> to{aligned + i * padded(n())};
      Team::each(n(), [&](auto at) { to.set(at, given.row(i).values(at)); });
    }
    state().a = aligned;
    state().row_stride = padded(n());
#endif
  }

  INLINE void clip(Vector<Scalar> v) const {
    if (bounded()) Team::each(n(), [&](auto at) { v.set(at, clamp(v(at), lo()(at), hi()(at))); });
    Team::sync();
  }

  // For an x0 too large to measure: starts from the origin instead.
  INLINE void abandon_guess() const {
    clear(x(), n());
    clip(x());
    copy(best(), x(), n());
  }

  // Makes x what the caller would get back, should the change of units overflow or underflow.
  INLINE void round_to_output() const {
    Units to_caller = units(-state().x_exponent), back = units(state().x_exponent);
    Vector<Scalar> v = x();
    Team::each(n(), [&](auto at) { v.set(at, back(to_caller(v(at)))); });
    Team::sync();
  }

  INLINE bool wants_point(double sweeps) const { return p.curve && sweeps >= state().next_point; }

  // Adds a point to the residual curve. Without check_every, a long curve thins out.
  INLINE void record(double sweeps, double residual) const {
    if (!p.curve) return;
    SystemState& s = state();
    i64 point = s.curve_length;
    if (point == p.curve_capacity || (point > 0 && s.curve_sweeps == sweeps)) --point;
    if (Team::rank() == 0) {
      double* out = p.curve + 2 * (point * p.chains + s.chain);
      out[0] = sweeps;
      out[1] = reported(residual);
      p.curve_length[s.chain] = point + 1;
    }
    s.curve_length = point + 1;
    s.curve_sweeps = sweeps;
    s.next_point =
        p.check_every > 0 ? kHuge : double(i64(sweeps) + 1 + i64(sweeps / kDenseCurvePoints));
  }

  OUTLINE void finish(int status, Vector<Scalar> answer, double residual, double sweeps) const {
    SystemState& s = state();
    i64 chain = s.chain;
    bool bad = status == kNonfiniteInput;
    record(sweeps, bad ? kHuge : residual);
    Units to_caller = units(-s.x_exponent);
    Scalar* out = static_cast<Scalar*>(p.x) + chain * p.n;
    for_indices(n(), [&](int j) { out[j] = bad ? Scalar{} : to_caller(answer(j)); });
    if (Team::rank() == 0) {
      p.status[chain] = status;
      p.residual[chain] = bad ? bits_as<double>(0x7ff8ull << 48) : reported(residual);
      p.sweeps[chain] = sweeps;
      p.steps[chain] = s.steps;
    }
    s.chain = -1;
  }

 private:
  // A power of two in two halves, as the whole may not be representable.
  struct Units {
    Real first, second;
    template <class V>
    INLINE V operator()(V v) const {
      return scaled(second, scaled(first, v));
    }
  };
  static INLINE Units units(int exponent) {
    return {Real(power_of_two(exponent / 2)), Real(power_of_two(exponent - exponent / 2))};
  }

  static INLINE bool in_safe_range(double v) {
    int exponent = exponent_of(v);
    return larger(exponent, -exponent) <= Limits<Real>::safe_exponent;
  }
  static INLINE int normalising_exponent(double v) {
    return clamp(-exponent_of(v), -Limits<Real>::max_exponent, Limits<Real>::max_exponent);
  }

  // A full pass would double the cost of a tall solve, so A is scanned only if its first row or
  // b suggests an extreme scale. If they mislead, the chain fails its check: it is never wrong.
  INLINE int matrix_exponent(i64 chain, bool suspect) const {
    Setup& known = setup();
    suspect |= p.slots > 1 && !p.stacked;  // chains that share a pass must agree on the scale
    i64 key = 2 * (item<Scalar>(p.a.values, chain) - item<Scalar>(p.a.values, 0)) + suspect;
    if (known.matrix_key != key) {
      double largest;
      ROLLED for (;; suspect = true) {
        largest = largest_entry(suspect ? m() : smaller(m(), 1));
        if (suspect || in_safe_range(largest)) break;
      }
      bool keep = largest == 0 || in_safe_range(largest);
      known.a_exponent = keep ? 0 : normalising_exponent(largest);
      known.has_weights = 0;
      known.matrix_key = key;
    }
    return known.a_exponent;
  }

  INLINE void load_scaled(Vector<Scalar> to, const Operand& from) const {
    Input<Scalar> values{item<Scalar>(from, state().chain)};
    Units to_chain = units(state().x_exponent);
    Team::each(n(), [&](auto at) { to.set(at, to_chain(values(at))); });
    Team::sync();
  }

  INLINE double reported(double residual) const {
    double b_norm = state().b_norm;
    return smaller(kHuge, residual / (b_norm > 0 ? b_norm : double(state().b_scale)));
  }
};

// Turns weight(row) into the running sums that weighted sampling searches.
template <class F>
INLINE void accumulate_weights(const Rows& rows, double* cumulative, F weight) {
  sum_over_rows(rows, [&](int i, auto row) {
    double w = weight(row);
    if (Crew::rank() == 0) cumulative[i] = w;
    return 0.0;
  });
  if (Team::rank() == 0) {
    double sum = 0;
    for (int i = 0; i < rows.m; ++i) cumulative[i] = sum += cumulative[i];
  }
  Team::sync();
}

template <class AnyRow>
INLINE double squared_norm(const AnyRow& row) {
  return row.sum([](auto, auto a) { return wide_abs2(a); });
}
