// One chain's view of its inputs, its workspace and its outputs.
//
// A chain works on (2^ea A) y = 2^eb b, with y = 2^(eb - ea) x. Powers of two change no digit,
// and they keep every square in range whatever units the caller uses.
#pragma once

#include "sweeps/passes.h"
#include "tuning.h"

// A worker keeps what it has learnt about a matrix for as long as its chains share it.
struct Setup {
  Uniform<i64> next_chain, end_chain;
  Uniform<i64> matrix_key;
  Uniform<int> a_exponent;
  Uniform<int> is_weighed;
};
static_assert(sizeof(Setup) <= kSetupBytes, "the set-up outgrew its place");

// What a chain asks its worker for next. The last two come a piece at a time.
enum class Request { kSteps, kResidual, kWeights };

struct SystemState {
  Uniform<i64> chain;  // negative while the slot is idle
  Uniform<i64> steps;
  Uniform<const Scalar*> a, b;
  Uniform<i64> row_stride;
  Uniform<u64> seed;
  Uniform<Real> a_scale, b_scale, damp;
  Uniform<int> x_exponent;
  Uniform<double> b_norm, tolerance;
  Uniform<int> scanned_rows;
  Uniform<double> scanned_sum;
  Uniform<i64> curve_length;
  Uniform<double> curve_sweeps, next_point;
};

enum class Start { kFromZero, kFromGuess, kBadInput };

struct System {
  const Params& p;
  Address worker;
  Address slot;
  char* near;  // the first p.near_bytes of the slot, which a GPU holds on chip

  INLINE int m() const { return int(p.m); }
  INLINE int n() const { return int(p.n); }
  INLINE bool bounded() const { return !KZ_TEAM && p.lo.data; }
  INLINE bool damped() const { return !KZ_TEAM && p.damp.data; }
  // rtol = atol = 0 asks for exactly max_sweeps.
  INLINE bool fixed_length() const { return p.fixed_length; }

  INLINE Setup& setup() const { return *reinterpret_cast<Setup*>(worker); }
  INLINE SystemState& state() const { return *reinterpret_cast<SystemState*>(near); }
  INLINE bool idle() const { return state().chain < 0; }

  // All scalar state of a chain; State starts with a SystemState.
  template <class State>
  INLINE State& scalars() const {
    static_assert(sizeof(State) <= kScalarBytes, "the scalar state outgrew its place");
    return *reinterpret_cast<State*>(near);
  }
  template <class Options>
  INLINE const Options& options() const {
    static_assert(sizeof(Options) <= sizeof p.options, "the options outgrew their place");
    return *reinterpret_cast<const Options*>(p.options);
  }

  INLINE Vector<Scalar> column_vector(int k) const {
    return {area(kScalarBytes) + k * p.column_length};
  }
  INLINE Vector<Scalar> row_vector(int k) const { return {area(p.rows_at) + k * p.row_length}; }
  INLINE Scalar* directions() const { return area(p.directions_at); }
  // A vector of length m that is seldom used, and never held on chip.
  INLINE Vector<Scalar> residuals() const {
    return {reinterpret_cast<Scalar*>(slot + p.residuals_at)};
  }

  INLINE Vector<Scalar> x() const { return column_vector(0); }
  INLINE Vector<Scalar> best() const { return column_vector(1); }
  INLINE Vector<Scalar> lo() const { return column_vector(2); }
  INLINE Vector<Scalar> hi() const { return column_vector(3); }
  INLINE int own_column_vectors() const { return bounded() ? 4 : 2; }

  INLINE Rows rows() const {
    return {p.a, state().a, state().row_stride, m(), n(), state().a_scale};
  }
  INLINE Target target() const { return {state().b, state().b_scale}; }

  // Of the rows that the sweeps run along. They belong to the set-up.
  INLINE Weighing weighing() const {
    double* const start = reinterpret_cast<double*>(worker + kSetupBytes);
    const i64 length = p.weights_length;
    return {start, start + length, reinterpret_cast<Real*>(start + 2 * length),
            reinterpret_cast<unsigned*>(start + 3 * length)};
  }
  // Room for a copy of A or of its adjoint, or null.
  INLINE Scalar* matrix_copy() const {
    return p.copy_at ? reinterpret_cast<Scalar*>(worker + p.copy_at) : nullptr;
  }

  OUTLINE Start load(i64 chain) const {
    SystemState& s = state();
    s.chain = chain;
    s.steps = 0;
    s.scanned_rows = 0;
    s.curve_length = 0;
    s.next_point = 0;
    s.a = item<Scalar>(p.a.values, chain);
    s.row_stride = p.a.row_stride;
    s.b = item<Scalar>(p.b, chain);
    s.seed = *item<u64>(p.seed, chain);
    const Input<Scalar> b{s.b};
    const double b_peak = p.extents.data
                              ? extents().b_peak
                              : Team::sum(m(), [&](auto at) { return peak(b(at)); }).value;
    const int a_exponent = matrix_exponent(b_peak != 0 && !in_safe_range(b_peak));
    const int b_exponent = b_peak == 0 ? a_exponent : normalising_exponent(b_peak);
    const Real b_scale = Real(power_of_two(b_exponent));
    s.a_scale = Real(power_of_two(a_exponent));
    s.b_scale = b_scale;
    s.x_exponent = b_exponent - a_exponent;
    s.b_norm =
        p.extents.data
            ? extents().b_norm_by_peak * (b_peak * b_scale)
            : root(Team::sum(m(), [&](auto at) { return wide_abs2(scaled(b_scale, b(at))); }));
    s.tolerance = larger(p.rtol * s.b_norm, absolute_tolerance(p, chain) * b_scale);
    const double damp = damped() ? *item<double>(p.damp, chain) * s.a_scale : 0;
    s.damp = Real(smaller<double>(damp, Limits<Real>::huge));

    clear(x(), int(p.column_length));
    if (bounded()) {
      load_scaled(lo(), p.lo);
      load_scaled(hi(), p.hi);
    }
    if (!is_finite(b_peak)) return Start::kBadInput;
    if (p.x0.data) {
      const Input<Scalar> x0{item<Scalar>(p.x0, chain)};
      if (!is_finite(Team::sum(n(), [&](auto at) { return peak(x0(at)); }).value))
        return Start::kBadInput;
      // With b = 0 no relative tolerance can be met from anywhere but the answer itself.
      if (b_peak != 0 || fixed_length()) load_scaled(x(), p.x0);
    }
    clip(x());
    const bool moved =
        p.x0.data ||
        (bounded() && Team::sum(n(), [&](auto at) { return peak(x()(at)); }).value > 0);
    return moved ? Start::kFromGuess : Start::kFromZero;
  }

  OUTLINE bool matrix_is_finite() const { return is_finite(matrix_peak(m())); }

  // Goes on with a copy of A whose rows start on cache lines, if the set-up has room for one.
  OUTLINE void align_rows() const {
#ifndef KZ_GPU
    if (!p.copy_at) return;
    const DenseRows given = rows().dense();
    for (int i = 0; i < m(); ++i) {
      const Vector<Scalar> to{matrix_copy() + i * padded(n())};
      Team::each(n(), [&](auto at) { to.set(at, given.row(i).values(at)); });
    }
    state().a = matrix_copy();
    state().row_stride = padded(n());
#endif
  }

  OUTLINE void clip(Vector<Scalar> v) const {
    if (bounded()) Team::each(n(), [&](auto at) { v.set(at, clamp(v(at), lo()(at), hi()(at))); });
    Team::sync();
  }

  // Starts from the origin instead of x0.
  OUTLINE void abandon_guess() const {
    clear(x(), n());
    clip(x());
    copy(best(), x(), n());
  }

  // Makes x what the caller would get back, should the change of units overflow or underflow.
  OUTLINE void round_to_output() const {
    const PowerOfTwo to_caller(-state().x_exponent), back(state().x_exponent);
    const Vector<Scalar> v = x();
    Team::each(n(), [&](auto at) { v.set(at, back(to_caller(v(at)))); });
    Team::sync();
  }

  INLINE bool meets_tolerance(double norm) const { return norm * kNormMargin <= state().tolerance; }

  INLINE bool wants_point(double sweeps) const { return p.curve && sweeps >= state().next_point; }

  // Adds a point to the residual curve. Without check_every, a long curve thins out.
  OUTLINE void record(double sweeps, double residual) const {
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
    const i64 chain = s.chain;
    const bool bad = status == kNonfiniteInput;
    record(sweeps, bad ? kHuge : residual);
    const PowerOfTwo to_caller(-s.x_exponent);
    Scalar* out = static_cast<Scalar*>(p.x) + chain * p.n;
    for_indices(n(), [&](int j) { out[j] = bad ? Scalar{} : to_caller(answer(j)); });
    if (Team::rank() == 0) {
      p.status[chain] = status;
      p.residual[chain] = bad ? not_a_number() : reported(residual);
      p.sweeps[chain] = sweeps;
      p.steps[chain] = s.steps;
      p.rank[chain] = -1;
      p.condition[chain] = not_a_number();
      p.error[chain] = float(not_a_number());
      if (status != kConverged) atomic_add(&p.queue->unconverged, 1);
    }
    s.chain = -1;
  }

 private:
  INLINE Scalar* area(i64 offset) const {
    return reinterpret_cast<Scalar*>((offset < p.near_bytes ? near : slot) + offset);
  }
  INLINE const Extents& extents() const {
    return *reinterpret_cast<const Extents*>(item<double>(p.extents, state().chain));
  }
  INLINE double matrix_peak(int row_count) const {
    if (p.a_peak) return *p.a_peak;
    if (p.extents.data) return extents().a_peak;
    return largest_entry({p.a, state().a, state().row_stride, m(), n(), 1}, row_count);
  }

  static INLINE bool in_safe_range(double v) {
    const int exponent = exponent_of(v);
    return larger(exponent, -exponent) <= int(kSafeExponent.of(kSingle));
  }
  static INLINE int normalising_exponent(double v) {
    constexpr int kMost = int(kLargestScaling.of(kSingle));
    return clamp(-exponent_of(v), -kMost, kMost);
  }

  // A full pass would double the cost of a tall solve, so A is scanned only if its first row or
  // b suggests an extreme scale. If they mislead, the chain fails its check: it is never wrong.
  INLINE int matrix_exponent(bool suspect) const {
    Setup& known = setup();
    suspect |= p.slots > p.setups;  // chains that share a set-up must agree on the scale
    const i64 key = 2 * (state().a - item<Scalar>(p.a.values, 0)) + suspect;
    if (known.matrix_key != key) {
      double largest;
      ROLLED for (;; suspect = true) {
        largest = matrix_peak(suspect ? m() : smaller(m(), 1));
        if (suspect || in_safe_range(largest)) break;
      }
      const bool keep = largest == 0 || in_safe_range(largest);
      known.a_exponent = keep ? 0 : normalising_exponent(largest);
      known.is_weighed = 0;
      known.matrix_key = key;
    }
    return known.a_exponent;
  }

  OUTLINE void load_scaled(Vector<Scalar> to, const Operand& from) const {
    const Input<Scalar> values{item<Scalar>(from, state().chain)};
    const PowerOfTwo to_chain(state().x_exponent);
    Team::each(n(), [&](auto at) { to.set(at, to_chain(values(at))); });
    Team::sync();
  }

  INLINE double reported(double residual) const {
    const double b_norm = state().b_norm;
    return smaller(kHuge, residual / (b_norm > 0 ? b_norm : double(state().b_scale)));
  }
};

// A method names its vectors in a `struct Work : Workspace`:
//   Vector<Real> scales = per_column<Real>();
// The launcher sizes a slot by a dry run of those same lines, so the two cannot disagree.
class Workspace {
 public:
  INLINE explicit Workspace(const System& system)
      : system_(system), columns_(system.own_column_vectors()) {}

  INLINE Needs needs(unsigned traits) const { return {0, 0, 0, u64(columns_), u64(rows_), traits}; }

 protected:
  template <class T>
  INLINE Vector<T> per_column() {
    return {reinterpret_cast<T*>(system_.column_vector(columns_++).data)};
  }
  INLINE Vector<Scalar> per_row() { return system_.row_vector(rows_++); }
  INLINE double* doubles_per_row() {
    return reinterpret_cast<double*>(system_.row_vector((rows_ += 2) - 2).data);
  }

 private:
  const System& system_;
  int columns_, rows_ = 0;
};
