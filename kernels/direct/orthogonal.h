// The direct route for the chains that the Gram matrix could not certify: Householder's QR in
// double, and then in extended precision. The data is always passed as doubles.
//
// x is accepted on a first-order bound for its error. That bound cannot see that heavy rows do no
// harm, so the last resort is to solve again with slightly changed data, and to compare.
#pragma once

#include "direct/factorisation.h"
#include "direct/outcome.h"
#include "direct/precise.h"
#if !KZ_COMPLEX
#include "direct/active_set.h"
#endif

template <class P>
class OrthogonalSolver {
  using Array = typename P::Array;
  using Findings = typename Factorisation<P>::Findings;
  static constexpr int kAttempts = P::kIsLast ? 2 : 1;

 public:
  OrthogonalSolver() = default;
  INLINE OrthogonalSolver(const Params& p, Arena& arena) { allocate(p, arena), forget(); }

  INLINE void allocate(const Params& p, Arena& arena) {
    params = &p;
    a.allocate(p, arena);
    ROLLED for (int k = 0; k < kAttempts; ++k) factors[k].allocate(p, arena, a, k > 0);
#if !KZ_COMPLEX
    active_set.allocate(arena, a, p.lo.data);
#endif
    c = P::array(arena, a.height), x = P::array(arena, a.n), z = P::array(arena, a.n);
    b = InDouble::array(arena, a.m), answer = InDouble::array(arena, a.n);
    r = InDouble::array(arena, a.m);
  }

  static INLINE int systems() { return 1; }
  INLINE void forget() { loaded = Loaded{}; }

  // Returns 1 if the chain did not converge.
  INLINE int solve(i64 chain, int) {
    const Outcome outcome = outcome_of(chain);
    if (Team::rank() == 0) outcome.report(*params, chain);
    Team::sync();
    return outcome.status != kConverged;
  }

 private:
  // The matrix that `a` holds, and how many of its factorisations exist.
  struct Loaded {
    MatrixKey key;
    double damp, largest;
    int factored;
  };
  // One chain's right-hand side, scaled.
  struct Target {
    i64 chain;
    double scale, norm, x0_peak;  // the last is 0 where x0 does not count
    PowerOfTwo to_common, to_caller;
  };
  struct Errors {
    double rounding, undecided, in_residual, residual, size;
    bool meets_a_bound = false;
    double held_condition = 0;  // of the free columns, if the bounds leave only one minimiser
  };

  INLINE Outcome outcome_of(i64 chain) {
    const Params& p = *params;
    Scalar* out = static_cast<Scalar*>(p.x) + chain * p.n;
    const double a_peak = load_matrix(chain);
    const double b_peak = a.load_targets(p, chain, b);
    const Input<Scalar> x0{item<Scalar>(p.x0, chain)};
    const double x0_peak =
        Team::sum(x0.data ? a.n : 0, [&](auto at) { return peak(x0(at)); }).value;
    if (!is_finite(larger(a_peak, larger(b_peak, x0_peak)))) {
      for_indices(a.n, [&](int j) { out[j] = Scalar{}; });
      return {kNonfiniteInput, -1, 1, not_a_number(), not_a_number()};
    }
    const double scale = normaliser(b_peak > 0 ? b_peak : a_peak);
    const int exponent = exponent_of(scale) - exponent_of(normaliser(a_peak));
    const double squares = Team::sum(a.m, [&](auto at) {
      b.set(at, scale * b(at));
      return a.weigh(at, abs2(b(at)));
    });
    Team::sync();
    const PowerOfTwo to_common(exponent), to_caller(-exponent);
    Target target{chain, scale, root(squares), 0, to_common, to_caller};

    Errors errors{};
    double x_size = 0;
    bool accurate = false;
    ROLLED for (int attempt = 0; attempt < kAttempts && !accurate; ++attempt) {
      const Errors own = minimise(target, attempt);
      if (attempt == 0) {
        errors = own;
        for_indices(a.n, [&](int j) { answer.set(j, rounded(x(j))); });
        x_size = answer_size();
        if (Findings(factors[0].findings).rank < a.n) target.x0_peak = to_common(x0_peak);
      } else {
        errors.rounding = distance_from_answer([&](int j) { return rounded(x(j)); }) / kAgreement;
      }
      accurate = is_accurate(p, estimate_of(target, errors, x_size, 0));
    }
    if (!accurate && !P::kIsLast) return Outcome::handed_on(1);

    // x may be too small or too large for the caller's type.
    const double moved = deliver(target, out);
    const Estimate<double> estimate = estimate_of(target, errors, x_size, moved);
    accurate = is_accurate(p, estimate);
    if (!accurate && !P::kIsLast) return Outcome::handed_on(1);
    const Measured measured = measure(target, out);
    if (!measured.is_feasible && !P::kIsLast) return Outcome::handed_on(2);
    const double b_norm = p.equalities ? root(a.fitted_squares(b)) : target.norm;
    const double per_b = b_norm > 0 ? 1 / b_norm : 1 / scale;
    const double least = errors.residual - errors.in_residual;
    const double most = errors.residual + errors.in_residual;
    const Misfit<double> misfit{measured.objective * per_b,
                                measured.optimality * per_b,
                                least * per_b,
                                most * per_b,
                                errors.size * per_b,
                                absolute_tolerance(p, chain) * scale * per_b};
    // More digits cannot help an x that single precision rounds.
    const auto verdict =
        P::kIsLast || p.single ? judge_finally(p, accurate, misfit) : judge(p, accurate, misfit);
    if (!verdict.converged && !verdict.stalled) return Outcome::handed_on(2);

    const Findings found = factors[0].findings;
    const bool singular = found.rank < smaller(a.height, a.n);
    const bool is_held = errors.held_condition > 0;
    Outcome outcome{status_of<int>(verdict),
                    found.rank,
                    2,
                    smaller(measured.residual * per_b, kHuge),
                    !singular ? found.condition
                    : is_held ? errors.held_condition
                              : infinity(),
                    relative_error(p, estimate.in_x, x_size)};
    if (!measured.is_feasible) outcome.status = kInfeasible;
    if (p.standard_errors && outcome.status == kConverged) report_uncertainty(target, errors);
    if (!is_finite(measured.objective)) {  // x is out of the type's range
      for_indices(a.n, [&](int j) { out[j] = within_bounds(chain, j, Scalar{}); });
      outcome.status = kDiverged, outcome.error = infinity();
      outcome.residual = smaller(kHuge, measure(target, out).residual * per_b);
    }
    if (p.determined && found.rank < a.n && !is_held)
      for_indices(a.n,
                  [&](int j) { p.determined[chain * a.n + j] = factors[0].determined(j) != 0; });
    return outcome;
  }

  INLINE double load_matrix(i64 chain) {
    const Params& p = *params;
    const double damp = p.damp.data ? *item<double>(p.damp, chain) : 0;
    const Loaded earlier = loaded;
    if (earlier.factored && earlier.key == MatrixKey::of(p, chain) && earlier.damp == damp)
      return earlier.largest;
    const double largest = a.load(p, chain, damp);
    loaded = Loaded{MatrixKey::of(p, chain), damp, largest, 0};
    return largest;
  }

  INLINE Scalar within_bounds(i64 chain, int j, Scalar value) const {
    const Params& p = *params;
    if (!p.lo.data) return value;
    return clamp(value, item<Scalar>(p.lo, chain)[j], item<Scalar>(p.hi, chain)[j]);
  }

  INLINE double answer_size() const {
    return sum_indices(a.n, [&](int j) { return peak(answer(j)); }).value;
  }
  template <class F>
  INLINE double distance_from_answer(F other) const {
    const auto largest = sum_indices(a.n, [&](int j) { return peak(answer(j) - other(j)); });
    return root(double(kParts * a.n)) * largest.value;
  }

  // If b is nearly orthogonal to A, or x0 to its null space, x vanishes. What rounding those would
  // do to it is then the scale.
  INLINE double scale_of_x(const Target& target, double size) const {
    const double of_b = target.norm / (2 * root(double(a.height) * a.n));
    return is_finite(size) ? larger(size, answer_eps(*params) * (of_b + target.x0_peak)) : 0;
  }

  // `moved` is how far delivering x has moved it.
  INLINE Estimate<double> estimate_of(const Target& target, const Errors& errors, double x_size,
                                      double moved) const {
    const double in_x = errors.rounding + errors.undecided + moved;
    return {
        in_x, scale_of_x(target, x_size), errors.in_residual, errors.residual, errors.size, true,
        1};
  }

  // Leaves the minimiser in x, in common units.
  INLINE Errors minimise(const Target& target, int attempt) {
    const Params& p = *params;
    Factorisation<P>& factor = factors[attempt];
    Loaded state = loaded;
    if (state.factored <= attempt) {
      factor.factor(p, a);
      state.factored = attempt + 1;
      loaded = state;
    }
    const Findings found = factor.findings;
    clear(c, a.height), clear(x, a.n);
    if (attempt == 0 && !a.scales_rows)
      Team::each(a.m, [&](auto at) { c.set(at, P::lift(b(at))); }), Team::sync();
    else
      for_indices(a.m,
                  [&](int i) { c.set(i, factor.row_factor(a, i) * factor.lifted(b(i), i, a.n)); });
    ROLLED for (int k = 0; k < found.steps; ++k) factor.qr.reflect(c, k);
    // A penalty is on x, whatever x0 is.
    if (p.x0.data && state.damp == 0) {
      const Scalar* x0 = item<Scalar>(p.x0, target.chain);
      for_indices(a.n, [&](int j) { x.set(j, P::lift(target.to_common(x0[j]))); });
    }
    auto norm_of_x = [&] {
      return root(sum_indices(a.n, [&](int j) { return abs2(rounded(x(j))); }));
    };
    auto norm_from = [&](int first) {
      const int whole = smaller(int(padded(first)), a.height);  // from here on, by packs
      return root(
          sum_indices(whole - first, [&](int i) { return abs2(rounded(c(first + i))); }) +
          Team::sum(a.height - whole, [&](auto at) { return abs2(rounded((c + whole)(at))); }));
    };
    const double x0_norm = found.rank < a.n ? norm_of_x() : 0;
    factor.solve(a, c, x, z);

    const double noise = kBackwardError * P::kRounding * root(1 + double(a.height) / kStripRows);
    const double residual = norm_from(found.rank);
    double size = target.norm + sum_indices(a.n, [&](int j) {
                    return a.norms(j) / a.units(j) * size_of(rounded(x(j)));
                  });
    // The null space is known only as well as the longest column allows.
    if (found.rank < a.n)
      size += 2 * root(double(a.height) * a.n) *
              (norm_of_x() + x0_norm + found.inverse_norm * residual);
    const bool complete = found.stiffness < kHuge && found.steps >= found.rank;
    Errors errors{noise * found.inverse_norm * (size + found.condition * residual),
                  complete ? 0 : kHuge, noise * size, residual, size};
    const int constraints =
        sum_indices(a.m - a.fitted, [&](int l) { return int(a.row_weights(a.fitted + l) != 0); });
    add_constraints(errors, constraints, factor.qr.inverse_pivot(constraints, found.rank));
#if !KZ_COMPLEX
    const Place place = p.lo.data ? place_of(target, errors.rounding, found.inverse_norm) : kInside;
    if (place != kInside) {
      // The answer of least norm may lie on the bounds, and then no other minimiser will do.
      const bool stays_near = place == kOnTheEdge && found.rank < a.n;
      const double of_start = stays_near ? errors.rounding : 0;
      const Scalar *lo = item<Scalar>(p.lo, target.chain), *hi = item<Scalar>(p.hi, target.chain);
      for_indices(a.n, [&](int j) {
        x.set(j, P::lift(stays_near ? rounded(x(j)) / a.units(j) : 0.0));
        active_set.lo.set(j, target.to_common(lo[j]) / a.units(j));
        active_set.hi.set(j, target.to_common(hi[j]) / a.units(j));
      });
      const Sensitivity s = active_set.minimise(
          a, factor, c, target.norm, found.steps == found.rank ? residual : norm_from(found.steps),
          noise, x);
      for_indices(a.n, [&](int j) { x.set(j, a.units(j) * x(j)); });
      errors = {noise * s.inverse_norm * (s.size + s.condition * s.residual),
                s.undecided,
                noise * s.size,
                s.residual,
                s.size,
                true,
                s.is_unique ? larger(s.condition, 1.0) : 0};
      add_constraints(errors, constraints, active_set.qr.inverse_pivot(constraints, s.count));
      errors.rounding += of_start;
    }
#endif
    return errors;
  }

  // A heavy row yields to the pull of the others by 1 / its weight. Small pivots of C magnify that,
  // and the rounding of their elimination, which the inverse hardly shows for rows so heavy.
  INLINE void add_constraints(Errors& errors, int count, double inverse_pivot) const {
    if (!params->equalities) return;
    const double unit = sum_indices(a.n, [&](int j) { return peak(a.units(j)); }).value;
    const double heavy = factors[0].heavy, slope = 1 + count * inverse_pivot * root(heavy);
    errors.rounding = slope * (errors.rounding + unit * errors.in_residual) +
                      abs2(slope) / heavy * unit * root(double(a.height) * a.n) * errors.residual;
  }

  // An x that is outside the bounds by no more than its error, or the allowed one, is on their
  // edge. It counts as inside if that is harmless: holding a long column at its bound would move
  // the other unknowns far.
  enum Place { kInside, kOnTheEdge, kOutside };
  INLINE Place place_of(const Target& target, double error, double inverse_norm) const {
    const auto found = sum_indices(a.n, [&](int j) {
      const Scalar value = rounded(x(j)), given = target.to_caller(value);
      const Scalar excess = target.to_common(given - within_bounds(target.chain, j, given));
      return pair(pair(peak(excess), peak(value)), size_of(excess) * a.norms(j) / a.units(j));
    });
    const double excess = found.first.first.value, harm = error + inverse_norm * found.second;
    const double allowed =
        kAllowedError.of(params->single) * scale_of_x(target, found.first.second.value);
    if (excess == 0 || (excess <= error && harm <= allowed)) return kInside;
    return excess <= error || excess <= allowed ? kOnTheEdge : kOutside;
  }

  // Writes x as the caller gets it. Returns how far that is from the answer.
  INLINE double deliver(const Target& target, Scalar* out) const {
    for_indices(a.n, [&](int j) {
      out[j] = within_bounds(target.chain, j, as_answer(*params, target.to_caller(answer(j))));
    });
    return distance_from_answer([&](int j) { return target.to_common(out[j]); });
  }

  // s^2 times the inverse of the Gram matrix, in the caller's units. s is that of the exact
  // minimiser, which rounding x could spoil.
  INLINE void report_uncertainty(const Target& target, const Errors& errors) const {
    const Params& p = *params;
    const int dof = a.rows_used() - Findings(factors[0].findings).rank;
    const double s = dof > 0 ? errors.residual / root(double(dof)) : not_a_number();
    if (Team::rank() == 0) p.sigma[target.chain] = s / target.scale, p.dof[target.chain] = dof;
    if (errors.meets_a_bound) return;
    auto spread = [&](int j) { return target.to_caller(s * a.units(j)); };
    const Vector<Scalar> inverse = factors[0].inverse_gram;
    for_indices(a.n, [&](int j) {
      static_cast<double*>(p.standard_errors)[target.chain * a.n + j] =
          spread(j) * root(real_part(inverse(j * a.n + j)));
    });
    if (!p.covariance) return;
    for_indices(a.n * a.n, [&](int k) {
      static_cast<Scalar*>(p.covariance)[target.chain * a.n * a.n + k] =
          spread(k / a.n) * (spread(k % a.n) * inverse(k));
    });
  }

  struct Measured {
    double residual, objective, optimality;
    bool is_feasible;
  };

  // For the x that the caller gets, with twice the digits. `answer` becomes its scaled form.
  SEPARATE Measured measure(const Target target, const Scalar* out) const {
    const Params& p = *params;
    for_indices(a.n, [&](int j) { answer.set(j, (1 / a.units(j)) * target.to_common(out[j])); });
    // No scaled entry of A reaches 2, or exceeds its column's norm, which denormals leave small.
    const double anchor =
        16 * sum_indices(a.n, [&](int j) { return size_of(answer(j)) * smaller(a.norms(j), 1.0); });
    const double all_squares = Team::sum(a.m, [&](auto at) {
      using V = decltype(b(at));
      const auto anchors = anchor - real_part(V{});
      auto sum = PreciseSum<V>::open(anchors);
      ROLLED for (int j = 0; j < a.n; ++j) sum.add(a.columns[j](at), answer(j) - V{});
      r.set(at, difference(b(at), sum.close(anchors)));
      return a.weigh(at, abs2(r(at)));
    });
    Team::sync();
    const double squares = p.equalities ? a.fitted_squares(r) : all_squares;
    const int missed = sum_indices(a.m - a.fitted, [&](int k) {
      double size = size_of(b(a.fitted + k));
      ROLLED for (int j = 0; j < a.n; ++j) size +=
          size_of(a.columns[j](a.fitted + k)) * size_of(answer(j));
      // An entry of x that should be 0 is only small beside the others.
      size = answer_eps(p) * size + Limits<double>::eps * larger(anchor / 16, target.norm);
      return int(size_of(r(a.fitted + k)) > kConstraintRoundings * size);
    });
    const double penalty = sum_indices(a.n, [&](int j) { return abs2(a.damping(j) * answer(j)); });
    double gradient = 0;
    ROLLED for (int j = 0; j < a.n && p.least_squares && needs_misfit(p); ++j) {
      const Scalar downhill =
          rounded(Team::sum(a.m,
                            [&](auto at) {
                              return precise_product(conjugate(a.columns[j](at)),
                                                     a.weigh(at, r(at)));
                            })) -
          abs2(a.damping(j)) * answer(j);
      const Operand& ahead = real_part(downhill) > 0 ? p.hi : p.lo;
      if (ahead.data && real_part(item<Scalar>(ahead, target.chain)[j]) == real_part(out[j]))
        continue;
      if (a.norms(j) > 0) gradient += abs2((1 / a.norms(j)) * downhill) / a.n;
    }
    return {root(squares), root(squares + penalty), root(gradient), missed == 0};
  }

  const Params* params;
  ScaledColumns a;
  Factorisation<P> factors[kAttempts];
#if !KZ_COMPLEX
  ActiveSet<P> active_set;
#endif
  Array c, x, z;
  Vector<Scalar> b, r, answer;
  Uniform<Loaded> loaded;
};
