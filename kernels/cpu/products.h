// Many right-hand sides of one decomposed matrix (gpukacz/_matrices/decomposition.py), by products
// in double and a bound on their error. A chain whose bound is too large is handed on.
//
//   c = (A V)^H b,   y = c / (data + damp^2 penalty),   x = V y
//   |r|^2 = |b|^2 - sum of (data + 2 damp^2 penalty) |y|^2, unless that cancels
//
// A chain with gaps or weights of its own solves the normal equations in that orthonormal basis
// instead (weighted_basis.h), where they are as well conditioned as its weights allow.
#pragma once

#include "cpu/panels.h"
#include "cpu/series.h"
#include "cpu/weighted_basis.h"
#include "direct/refinement.h"

// The rows of Decomposition.spectrum.
enum Spectrum {
  kData,
  kPenalty,
  kDataError,
  kPenaltyError,
  kLength,
  kDataCondition,
  kPenaltyCondition,
  kLeak
};

class ProductSolver {
  using Mask = decltype(Pack{} < Pack{});
  static constexpr int kStrip = kStripRows / 2;

 public:
  INLINE ProductSolver(const Params& p, Arena& arena)
      : p(p),
        known(p.decomposition),
        m(int(p.m)),
        n(int(p.n)),
        k(int(known.rank)),
        packs(int(p.slots) / kLanes),
        strip(arena, kStrip, packs),
        weights(arena, kStrip, packs),
        fitted(arena, kStrip, packs),
        c(arena, n, packs),
        x(arena, n, packs),
        weighted_basis(p, arena, packs),
        lanes(arena.take<Findings>(packs)) {}

  INLINE int systems() const { return packs * kLanes; }

  // Returns how many were handed on.
  INLINE int solve(i64 first_chain, int chains) {
    first = first_chain, count = chains;
    project();
    x.clear(n);
    ROLLED for (int t = 0; t < packs; ++t) {
      if (lane_bits(lanes[t].has_own_weights)) solve_weighted(t);
      solve_plain(t);
    }
    add_product(x, known.directions, k, n, c, k);
    bool measures = false;
    ROLLED for (int t = 0; t < packs; ++t) measures |= round_x(t);
    if (measures) measure();
    int handed_on = 0;
    ROLLED for (int t = 0; t * kLanes < count; ++t) handed_on += report(t);
    return handed_on;
  }

 private:
  // Of the chains of one pack.
  struct Findings {
    Pack b_squares, b_peak, rows_used, largest_weight;
    Mask has_own_weights, accepted, is_derived, is_damped;
    Pack in_x, in_fit, x_squares, condition, lost, lost_error, shrunk, scale, size, measured;
  };

  INLINE const double* spectrum(Spectrum row) const { return known.spectrum + row * k; }
  INLINE i64 chain(int t, int l) const { return first + smaller(t * kLanes + l, count - 1); }
  template <class T>
  INLINE Pack gathered(const Operand& operand, int t, int j = 0) const {
    Pack v;
    for (int l = 0; l < kLanes; ++l) v[l] = item<T>(operand, chain(t, l))[j];
    return v;
  }

  // Leaves b in `strip`. If some chain has gaps or weights in these rows, returns true and leaves
  // those in `weights`.
  OUTLINE bool load(int row, int rows) const {
    SeriesReader{p.b, p.b_form, first, count, m}.read(strip.data, packs, row, rows);
    for (int i = 0; i < rows && known.roots; ++i)
      for (int t = 0; t < packs; ++t) strip[i][t] = weighted(known.roots[row + i], strip[i][t]);
    if (!weighted_basis.is_possible()) return false;
    if (p.weights.data)
      SeriesReader{p.weights, p.weights_form, first, count, m}.read(weights.data, packs, row, rows);
    for (int i = 0; i < rows * packs; ++i) {
      const Pack b = strip.data[i], w = p.weights.data ? weights.data[i] : Pack{} + 1;
      const Mask is_gap = (w == 0) | (p.omits_nan ? b != b : Mask{});
      weights.data[i] = is_gap ? Pack{} : w, strip.data[i] = is_gap ? Pack{} : b;
    }
    return true;
  }

  // The first pass over b: c and the norms, and for chains with weights their Gram matrices.
  OUTLINE void project() {
    c.clear(k);
    weighted_basis.clear();
    for (int t = 0; t < packs; ++t) lanes[t] = Findings{};
    ROLLED for (int row = 0; row < m; row += kStrip) {
      const int rows = smaller(kStrip, m - row);
      const bool has_weights = load(row, rows);
      bool differs = false;
      for (int t = 0; t < packs; ++t) {
        Findings& own = lanes[t];
        Pack squares{}, most{}, gaps{}, heaviest{};
        if (!has_weights)
          for (int i = 0; i < rows; ++i)
            squares += abs2(strip[i][t]), most = larger(most, size_of(strip[i][t]));
        for (int i = 0; i < rows && has_weights; ++i) {
          const Pack w = weights[i][t], b = strip[i][t];
          strip[i][t] = w * b, squares += w * b * b, most = larger(most, size_of(b));
          if (!known.roots || known.roots[row + i] != 0) gaps += w == 0 ? Pack{} + 1 : Pack{};
          heaviest = larger(heaviest, w);
        }
        own.b_squares += squares, own.b_peak = larger(own.b_peak, most), own.rows_used -= gaps;
        own.largest_weight = larger(own.largest_weight, heaviest);
        own.has_own_weights |= p.weights.data ? Pack{} == 0 : gaps > 0;
        differs |= lane_bits(p.weights.data ? Pack{} == 0 : gaps > 0);
      }
      add_product(c, known.basis + row, m, k, strip, rows);
      if (has_weights) weighted_basis.add_rows(weights, row, rows, differs);
    }
    for (int t = 0; t < packs; ++t) lanes[t].rows_used += double(known.rows_used);
  }

  // Turns c into y, for the chains without weights of their own.
  OUTLINE void solve_plain(int t) {
    Findings& own = lanes[t];
    const Mask plain = !own.has_own_weights;
    if (!lane_bits(plain)) return;
    const Pack d2 = p.damp.data ? abs2(gathered<double>(p.damp, t)) : Pack{};
    Pack blur{}, length{}, condition{}, leak{}, fit{}, penalised{}, scale = root(own.b_squares);
    for (int i = 0; i < k; ++i) {
      const Pack per_size =
          p.damp.data ? 1 / (spectrum(kData)[i] + d2 * spectrum(kPenalty)[i]) : Pack{} + 1;
      const Pack y = c[i][t] = plain ? per_size * c[i][t] : c[i][t];
      blur += per_size * (spectrum(kDataError)[i] + d2 * spectrum(kPenaltyError)[i]);
      condition += per_size * (spectrum(kDataCondition)[i] + d2 * spectrum(kPenaltyCondition)[i]);
      length += per_size * spectrum(kLength)[i], leak += spectrum(kLeak)[i] * y * y;
      fit += spectrum(kData)[i] * y * y, penalised += d2 * spectrum(kPenalty)[i] * y * y;
    }
    Pack lost = own.b_squares - fit - 2 * penalised;
    const int pinned = int(p.equalities);
    Pack fixed_squares{};
    for (int i = 0; i < pinned; ++i) {
      Pack fixed{};
      for (int l = 0; l <= i; ++l)
        fixed += known.pinned[i * pinned + l] * gathered<double>(p.d, t, l);
      const Pack moved = abs2(c[k - pinned + i][t] - fixed);
      lost += moved, penalised += moved, fixed_squares += abs2(fixed), c[k - pinned + i][t] = fixed;
    }
    if (pinned) scale += root(fixed_squares);
    blur = root(blur), condition = root(condition);
    auto set = [&](Pack& field, Pack value) { field = plain ? value : field; };
    set(own.in_fit, 2 * blur * scale);
    set(own.in_x, 2 * blur * scale * root(length) + (k < n ? root(leak) : Pack{}));
    set(own.lost, lost), set(own.lost_error, 2 * blur * scale * scale), set(own.scale, scale);
    set(own.shrunk, p.damp.data || pinned ? root(penalised) : Pack{});
    set(own.condition, k < smaller(m, n) ? Pack{} + infinity() : condition);
    own.is_damped = d2 > 0;
    own.accepted |= p.damp.data ? plain & has_full_rank(p, condition) : plain;
  }

  OUTLINE void solve_weighted(int t) {
    Findings& own = lanes[t];
    const Mask weighs = own.has_own_weights & (own.rows_used > 0);
    if (!lane_bits(weighs)) return;
    double basis_error = 0;
    for (int i = 0; i < k; ++i) basis_error += spectrum(kDataError)[i];
    const WeightedBasis::Fit fit = weighted_basis.solve(t, c, weighs);
    // Errors in the basis count by the heaviest row; those of the sums, by the Gram matrix's trace.
    const Pack blur = root(basis_error * own.largest_weight * fit.inverse_squares) +
                      root(basis_error / k) * fit.trace * fit.inverse_squares;
    own.scale = root(own.b_squares), own.condition = root(fit.condition_squared);
    own.in_fit = 2 * blur * own.scale, own.in_x = own.in_fit * root(fit.length_squared);
    own.lost = own.b_squares - fit.squares, own.lost_error = 2 * blur * own.b_squares;
    own.accepted = weighs & has_full_rank(p, own.condition) & (blur < kContraction);
  }

  // Returns whether a residual must be measured.
  OUTLINE bool round_x(int t) {
    Findings& own = lanes[t];
    Pack x_squares{}, size{};
    const bool weighs = lane_bits(own.has_own_weights & own.accepted);
    for (int j = 0; j < n; ++j) {
      const Pack square = abs2(x[j][t] = as_answer(p, x[j][t]));
      const Pack norm = known.squared_norms[j] - Pack{};
      x_squares += square;
      size += square *
              (weighs ? (own.has_own_weights ? weighted_basis.squared_norm(j, t) : norm) : norm);
    }
    own.accepted &= (square_in_range(x_squares, p.single) & square_in_range(own.b_squares)) |
                    ((own.b_peak == 0) & (own.scale == 0) & (x_squares == 0));
    own.x_squares = x_squares, own.size = root(size);
    const Pack rounding = answer_eps(p) * own.size;
    own.is_derived =
        own.lost_error + rounding * (rounding + 2 * own.shrunk) <= 2 * kDerivedResidual * own.lost;
    return lane_bits(own.accepted & !own.is_derived);
  }

  // The second pass, over a panel of b that is still in the cache.
  OUTLINE void measure() {
    ROLLED for (int row = 0; row < m; row += kStrip) {
      const int rows = smaller(kStrip, m - row);
      const bool has_weights = load(row, rows);
      fitted.clear(rows);
      add_product(fitted, known.matrix + i64(row) * n, n, rows, x, n);
      for (int t = 0; t < packs; ++t) {
        Pack squares{};
        for (int i = 0; i < rows; ++i) {
          const Pack square = abs2(strip[i][t] - fitted[i][t]);
          squares += has_weights ? weights[i][t] * square : square;
        }
        lanes[t].measured += squares;
      }
    }
  }

  OUTLINE int report(int t) const {
    const Findings& own = lanes[t];
    const Pack r_squares = own.is_derived ? own.lost : own.measured;
    const Pack r_norm = root(r_squares), b_norm = root(own.b_squares),
               unit = kEps * (own.size + own.scale);
    // Between these two levels, plain sums give too few digits of a residual that has some.
    Mask holds = own.accepted & (own.is_derived | (r_norm <= kRoundingLevel * unit) |
                                 (r_norm >= kPlainResidual.of(p.single) * unit));
    const Mask is_empty = own.rows_used == 0;
    const Pack rank = is_empty ? Pack{} : own.is_damped ? Pack{} + n : Pack{} + k;
    if (p.standard_errors) holds &= report_uncertainty(t, r_squares, rank);
    const Pack x_norm = root(own.x_squares), per_b = b_norm > 0 ? 1 / b_norm : Pack{} + 1;
    const Estimate<Pack> estimate{own.in_x, x_norm, own.in_fit, r_norm, own.size + own.scale,
                                  holds,    1};
    Misfit<Pack> misfit{};  // a later stage says whether a system is inconsistent
    if (needs_misfit(p)) {
      misfit.objective = (r_norm + kEps * own.size) * per_b;
      misfit.most = m == k ? Pack{} : misfit.objective, misfit.size = estimate.size * per_b;
      misfit.atol = (p.atols.data ? gathered<double>(p.atols, t) : Pack{} + p.atol) * per_b;
    }
    const Verdict<Mask> verdict = judge(p, Mask(is_empty | is_accurate(p, estimate)), misfit);
    store(p.status, t, status_of<Pack>(verdict));
    store(p.residual, t, r_norm * per_b), store(p.error, t, relative_error(p, own.in_x, x_norm));
    store(p.sweeps, t, own.is_derived ? Pack{} + 1 : Pack{} + 2);
    store(p.rank, t, rank), store(p.condition, t, is_empty ? Pack{} + infinity() : own.condition);
    store_vectors(p.x, t, n, [&](int j) { return x[j][t]; });
    const int chains = smaller(kLanes, count - t * kLanes);
    for (int l = 0; l < chains && p.determined; ++l)
      for (int j = 0; j < n; ++j)
        p.determined[chain(t, l) * n + j] = !is_empty[l] && is_finite(known.variances[j]);
    return count_bits(~lane_bits(verdict.converged) & ((1u << chains) - 1));
  }

  // The error bars of the exact minimiser. Returns where its residual is known.
  INLINE Mask report_uncertainty(int t, Pack r_squares, Pack rank) const {
    const Findings& own = lanes[t];
    const Mask is_derived = own.lost_error <= 2 * kDerivedResidual * own.lost;
    const Pack dof = own.rows_used - rank + double(p.equalities);
    const Pack variance =
        dof > 0 ? (is_derived ? own.lost : r_squares) / dof : Pack{} + not_a_number();
    store(p.sigma, t, root(variance)), store(p.dof, t, dof);
    const bool weighs = lane_bits(own.has_own_weights & own.accepted);
    auto entry = [&](int i, int j, double plain) {
      const Pack shared = plain - Pack{};
      return variance * (weighs
                             ? (own.has_own_weights ? weighted_basis.covariance(i, j, t) : shared)
                             : shared);
    };
    store_vectors(p.standard_errors, t, n,
                  [&](int j) { return root(entry(j, j, known.variances[j])); });
    if (p.covariance)
      store_vectors(p.covariance, t, n * n,
                    [&](int j) { return entry(j / n, j % n, known.covariance[j]); });
    if (!p.single) return Pack{} == 0;
    return is_derived | (abs2(answer_eps(p) * own.size) <= 2 * kDerivedResidual * r_squares);
  }

  template <class T>
  INLINE void store(T* out, int t, Pack values) const {
    typedef T Converted __attribute__((vector_size(kLanes * sizeof(T)), aligned(1)));
    out += first + t * kLanes;
    if ((t + 1) * kLanes <= count)
      *reinterpret_cast<Converted*>(out) = __builtin_convertvector(values, Converted);
    else
      for (int l = 0; l < count - t * kLanes; ++l) out[l] = T(values[l]);
  }

  // Entry j of each chain's vector is entry(j), in the caller's precision.
  template <class F>
  INLINE void store_vectors(void* out, int t, int length, F entry) const {
    const int chains = smaller(kLanes, count - t * kLanes);
    const i64 start = (first + t * kLanes) * length;
    ROLLED for (int j = 0; j < length; j += kLanes) {
      Pack tile[kLanes];
      ROLLED for (int l = 0; l < kLanes; ++l) tile[l] = j + l < length ? entry(j + l) : Pack{};
      transpose_tile(tile);
      ROLLED for (int l = 0; l < chains; ++l) {
        if (p.single)
          store_first(static_cast<float*>(out) + start + i64(l) * length + j, tile[l], length - j);
        else
          store_first(static_cast<double*>(out) + start + i64(l) * length + j, tile[l], length - j);
      }
    }
  }

  template <class T>
  static INLINE void store_first(T* to, Pack values, int length) {
#ifdef __AVX512F__
    const unsigned mask = _bzhi_u32(0xff, smaller(length, 8));
    if constexpr (sizeof(T) == 4)
      _mm256_mask_storeu_ps(to, mask, _mm512_cvtpd_ps(values));
    else
      _mm512_mask_storeu_pd(to, mask, values);
#else
    UNROLL for (int l = 0; l < kLanes; ++l) if (l < length) to[l] = T(values[l]);
#endif
  }

  const Params& p;
  const Decomposition& known;
  const int m, n, k, packs;
  const Panel strip, weights, fitted, c, x;
  WeightedBasis weighted_basis;
  Findings* const lanes;
  i64 first = 0;
  int count = 0;
};
