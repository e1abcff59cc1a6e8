// The active set of Lawson and Hanson on a Gram matrix, for bounds and any constraints C y = d.
//
// It works in the scaled unknowns y of columns.h. The Gram matrix includes the constraints' rows,
// so it is definite wherever the answer is unique. They are held by multipliers, with a slack so
// small that it matters only while the free columns cannot meet them.
#pragma once

#include "direct/columns.h"
#include "direct/free_factor.h"
#include "direct/products.h"

struct BoundedSearch {
  struct Step {
    double fit_norm;
    double slope;  // how much the constraints magnify an error
  };

  int n, constraints;
  Table<Reals> gram, inverse;  // the second is kept for a small shared matrix of full rank
  FreeFactor factor;
  Reals y, lo, hi, norms, penalties;
  Reals targets;        // A^T b
  Reals gradient;       // downhill
  Reals up, down;       // 1 / norm if a fixed column may move that way, or else 0
  Reals numbers;        // 1, 2, 3, ...
  Reals unconstrained;  // the gradient without the multipliers
  Reals values, fit, step;
  int* listed;
  Table<Reals> c;
  Table<Reals> images, schur;  // the rows of C W^T, and the factor of their Gram matrix
  Reals wanted, missed, multipliers, changes;  // d; d - C y; and the multipliers with their step
  Uniform<int> is_fresh;                       // no column has left the factor
  Uniform<int> holds_all;                      // it is still that of `free_all`
  Uniform<int> has_inverse;
  Uniform<int> fixed_are_zero;  // as with y >= 0, so only the free columns need listing

  INLINE void allocate(const Params& p, const ScaledColumns& a, Arena& common, Arena& arena,
                       Arena& far) {
    n = a.n, constraints = a.m - a.fitted;
    const int stride = int(in_packs(n)), most = smaller(n, a.height);
    gram = {take_reals(common, i64(n) * stride), stride};
    inverse = {take_reals(far, p.one_matrix && n <= kInverseColumns ? n * stride : 0), stride};
    factor.allocate(arena, most);
    y = take_reals(arena, n), lo = take_reals(arena, n), hi = take_reals(arena, n);
    norms = take_reals(arena, n), penalties = take_reals(arena, n), targets = take_reals(arena, n);
    gradient = take_reals(arena, n), up = take_reals(arena, n), down = take_reals(arena, n);
    numbers = take_reals(arena, n), values = take_reals(arena, n), fit = take_reals(arena, n);
    step = take_reals(arena, n), listed = arena.take<int>(n + 1);
    unconstrained = take_reals(arena, n * (constraints > 0));
    c = {take_reals(arena, i64(constraints) * stride), stride};
    images = {take_reals(arena, i64(constraints) * stride), stride};
    schur = {take_reals(arena, constraints * constraints), constraints};
    wanted = take_reals(arena, constraints), missed = take_reals(arena, constraints);
    multipliers = take_reals(arena, constraints), changes = take_reals(arena, constraints);
  }

  // out(j) = column j . v, for the columns from `first` on.
  template <template <class> class Sum>
  SEPARATE void correlate(const ScaledColumns& a, Reals v, Reals out, int first = 0) const {
    constexpr bool kIsPlain = sizeof(Sum<double>) == sizeof(double);
    const double anchor =
        kIsPlain ? 0 : 8 * Team::sum(a.m, [&](auto at) { return size_of(v(at)); });
#ifdef KZ_GPU  // eight threads for each column
    const int groups = Team::size() / RowGroup::kSize;
    ROLLED for (int j = first + Team::rank() / RowGroup::kSize, turn = first; turn < n;
                j += groups, turn += groups) {
      const Reals column = a.columns[smaller(j, n - 1)];
      auto sum = Sum<double>::open(anchor);
      INNER for (int i = RowGroup::rank(); i < a.m; i += RowGroup::kSize) sum.add(column(i), v(i));
      const auto total = RowGroup::total(sum.close(anchor));
      if (j < n && RowGroup::rank() == 0) out.set(j, -minus(0.0, total));
    }
    Team::sync();
#else
    for (int j = first; j < n; j += 4) {
      Sum<Pack> sums[4];
      Reals own[4];
      UNROLL for (int k = 0; k < 4; ++k) sums[k] = Sum<Pack>::open(anchor - Pack{}),
                                         own[k] = a.columns[smaller(j + k, n - 1)];
      for (int i = 0; i < a.m; i += kLanes) {
        const Pack factor = v(Full{i});
        UNROLL for (int k = 0; k < 4; ++k) sums[k].add(own[k](Full{i}), factor);
      }
      UNROLL for (int k = 0; k < 4; ++k)
          out.set(smaller(j + k, n - 1), -minus(0.0, fold(sums[k].close(anchor - Pack{}))));
    }
#endif
  }

  // `scratch` has room for a column.
  SEPARATE void form_gram(const ScaledColumns& a, Reals scratch) {
    has_inverse = false;
    clear(gram.start, n * gram.stride);
#ifdef KZ_GPU
    ROLLED for (int j = 0; j < n; ++j) {
      for_indices(a.m, [&](int i) { scratch.set(i, a.weigh(i, a.columns[j](i))); });
      correlate<PlainSum>(a, scratch, gram[j], j);
    }
#else
    constexpr int kRows = 8 * kStripRows, kAcross = kPackBytes == 64 ? 4 : 2;
    for (int start = 0; start < a.m; start += kRows)
      for (int j = 0; j < n; j += 4)
        for (int k = j; k < n; k += kAcross) {
          Pack sums[4][kAcross] = {};
          for (int i = start; i < smaller(start + kRows, a.m); i += kLanes) {
            Pack across[kAcross];
            UNROLL for (int v = 0; v < kAcross; ++v) across[v] =
                pinned(a.weigh(Full{i}, a.columns[smaller(k + v, n - 1)](Full{i})));
            UNROLL for (int u = 0; u < 4; ++u) {
              const Pack entry = pinned(a.columns[smaller(j + u, n - 1)](Full{i}));
              UNROLL for (int v = 0; v < kAcross; ++v) sums[u][v] += entry * across[v];
            }
          }
          UNROLL for (int u = 0; u < 4; ++u) {
            UNROLL for (int v = 0; v < kAcross; ++v) if (j + u < n && k + v < n) gram[j + u].add(
                k + v, fold(sums[u][v]));
          }
        }
#endif
    for_indices(n, [&](int j) { ROLLED for (int k = 0; k < j; ++k) gram[j].set(k, gram[k](j)); });
    clear(y, n), clear(up, n), clear(down, n), clear(targets, n), clear(gradient, n),
        clear(penalties, n);
    clear(numbers, n), clear(norms, n);
    clear(c.start, constraints * c.stride);
    for_indices(n, [&](int j) {
      numbers.set(j, j + 1.0);
      ROLLED for (int l = 0; l < constraints; ++l) c[l].set(j, a.columns[j](a.fitted + l));
    });
  }

  INLINE bool free(int j) { return factor.free(j, gram[j], gram[j](j) + penalties(j)); }

  INLINE bool free_all() {
    factor.count = 0, holds_all = false;
    ROLLED for (int j = 0; j < n && n <= factor.capacity; ++j) if (!free(j)) return false;
    const bool is_whole = factor.count == n;
    holds_all = is_whole, is_fresh = true;
    return is_whole;
  }

  // Follows `free_all`.
  INLINE void keep_inverse() {
    ROLLED for (int j = 0; j < n; ++j) factor.apply_adjoint(factor.columns[j], inverse[j]);
    has_inverse = true;
  }

  // Starts from x0 if there is one, or else from the feasible point that is nearest to 0.
  INLINE bool begin(const Params& p, i64 chain, const ScaledColumns& a, Reals b, Reals scales,
                    Reals scratch, double damp) {
    Team::each(a.m, [&](auto at) { scratch.set(at, a.weigh(at, b(at))); });
    Team::sync();
    correlate<PlainSum>(a, scratch, targets);
    const Input<double> given_lo{item<double>(p.lo, chain)}, given_hi{item<double>(p.hi, chain)},
        x0{item<double>(p.x0, chain)};
    const double largest =
        Team::sum(n, [&](auto at) {
          using V = decltype(y(at));
          const V scale = scales(at), per_scale = 1 / scale,
                  guess = x0.data ? per_scale * x0(at) : V{};
          lo.set(at, given_lo.data ? per_scale * given_lo(at) : V{} - infinity());
          hi.set(at, given_hi.data ? per_scale * given_hi(at) : V{} + infinity());
          penalties.set(at, abs2(damp * scale)), y.set(at, clamp(guess, lo(at), hi(at)));
          const V norm = damp > 0 ? root(abs2(a.norms(at)) + penalties(at)) : a.norms(at);
          const V per_norm = norm > 0 ? 1 / norm : V{};
          norms.set(at, norm), up.set(at, y(at) < hi(at) ? per_norm : V{}),
              down.set(at, y(at) > lo(at) ? per_norm : V{});
          return peak(guess);
        }).value;
    Team::sync();
    for_indices(constraints,
                [&](int l) { wanted.set(l, b(a.fitted + l)), multipliers.set(l, 0.0); });
    fixed_are_zero = false;
    if (damp == 0 && has_inverse && take_unbounded()) return is_finite(largest);
    factor.count = 0, is_fresh = true, holds_all = false;
    ROLLED for (int j = 0; j < n && largest > 0; ++j) if (up(j) > 0 && down(j) > 0 && free(j))
        set_moves(j, false);
    fixed_are_zero =
        0 == Team::sum(n, [&](auto at) {
          auto size = [](auto v) { return size_of(v) < infinity() ? size_of(v) : decltype(v){}; };
          return size(lo(at)) + size(hi(at)) + (up(at) + down(at)) * size_of(y(at));
        });
    return is_finite(largest);
  }

  // Returns whether it came to an end.
  INLINE bool run(double b_norm) {
    find_gradient();
    if (factor.count || constraints) descend(-1);
    ROLLED for (int changes = 0; changes <= kChangesPerColumn * n; ++changes) {
      auto score = [&](auto at) { return larger(gradient(at) * up(at), -gradient(at) * down(at)); };
      const double best =
          Team::sum(n, [&](auto at) { return peak(larger(score(at), 0 * up(at))); }).value;
      if (!(best > kLeastGain * b_norm)) return true;
      const int j =
          int(Team::sum(n,
                        [&](auto at) { return peak(score(at) == best ? numbers(at) : 0 * up(at)); })
                  .value) -
          1;
      if (j < 0) return false;
      set_moves(j, false);  // if it cannot be freed, it is left to the certificate
      if (free(j)) descend(j);
    }
    return false;
  }

  // A column that has left the factor leaves its rounding errors behind.
  INLINE bool refactor() {
    const int count = factor.count;
    if (is_fresh) return true;
    factor.count = 0, is_fresh = true;
    ROLLED for (int s = 0; s < count; ++s) if (!free(factor.order[s])) return false;
    return true;
  }

  INLINE double sum_bound(Reals v) const {
    return Team::sum(n, [&](auto at) { return norms(at) * size_of(v(at)); });
  }
  INLINE double multiplier_squares() const {
    return sum_indices(constraints, [&](int l) { return abs2(multipliers(l)); });
  }

  // Lists the columns with y other than 0, and those values. Returns how many there are.
  INLINE int list_nonzero() const {
    Team::sync();
    if (fixed_are_zero) {
      const int count = factor.count;
      for_indices(count + 1, [&](int s) {
        if (s < count)
          values.set(s, y(listed[s] = factor.order[s]));
        else
          listed[n] = count;
      });
      return count;
    }
    if (Team::rank() == 0) {
      int count = 0;
      ROLLED for (int j = 0; j < n; ++j) if (y(j) != 0) listed[count] = j,
                                                        values.set(count++, y(j));
      listed[n] = count;
    }
    Team::sync();
    return listed[n];
  }

  // From `gradient` and `missed`, to `step` by places and `changes`.
  SEPARATE Step newton_step() const {
    const int k = factor.count;
    factor.gather(gradient, step), factor.apply(step, fit);
    Step found{root(dot(fit, fit, k)), 0};
    if (constraints) {
      ROLLED for (int l = 0; l < constraints; ++l) {
        factor.gather(c[l], step);
        factor.apply(step, images[l]);
        // Row l of the Cholesky factor, and the forward substitution.
        double rest = missed(l) - dot(images[l], fit, k), size = 1;
        ROLLED for (int e = 0; e <= l; ++e) {
          double entry = dot(images[l], images[e], k) + (e == l) * kEqualitySlack;
          ROLLED for (int f = 0; f < e; ++f) entry -= schur[l](f) * schur[e](f);
          entry = e < l ? entry / schur[e](e) : root(larger(entry, kEqualitySlack));
          publish_entry(schur[l], e, entry);
          if (e < l) rest -= entry * changes(e), size += size_of(entry) * found.slope;
        }
        publish_entry(changes, l, rest / schur[l](l));
        found.slope += size / schur[l](l), found.fit_norm += size_of(changes(l));
      }
      ROLLED for (int l = constraints - 1; l >= 0; --l) {
        double change = changes(l);
        ROLLED for (int e = l + 1; e < constraints; ++e) change -= schur[e](l) * changes(e);
        publish_entry(changes, l, change /= schur[l](l));
        Team::each(k, [&](auto at) { fit.add(at, change * images[l](at)); });
      }
      Team::sync();
    }
    factor.apply_adjoint(fit, step);
    return found;
  }

  // Takes the whole step, and carries the gradient along. Returns how much keeping y within its
  // bounds may have changed A y, where a column's norm counts `slope` more.
  INLINE double take_step(double slope) const {
    const int k = factor.count;
    Team::each(n, [&](auto at) {
      gradient.add(at, -combined(k, step, [&](int s) { return gram[factor.order[s]]; }, at));
    });
    Team::sync();
    add_constraints(changes);
    for_indices(constraints, [&](int l) { multipliers.add(l, changes(l)); });
    // Columns that the search gave up on count again.
    Team::each(n, [&](auto at) {
      using V = decltype(y(at));
      up.set(at, y(at) < hi(at) ? V{} + 1 : V{}), down.set(at, y(at) > lo(at) ? V{} + 1 : V{});
    });
    Team::sync();
    const double excess = sum_indices(k, [&](int s) {
      const int j = factor.order[s];
      const double unbounded = y(j) + step(s);
      y.set(j, clamp(unbounded, lo(j), hi(j))), up.set(j, 0.0), down.set(j, 0.0);
      return (norms(j) + slope) * size_of(unbounded - y(j));
    });
    Team::sync();
    return excess;
  }

  // These three follow `take_step`.
  template <class At>
  INLINE auto may_move(At at) const {
    return numbers(at) * (up(at) + down(at)) > 0;
  }
  template <class At>
  INLINE auto inward(At at) const {
    const auto never = 0 * up(at) - kHuge;
    return larger(up(at) > 0 ? gradient(at) : never, down(at) > 0 ? -gradient(at) : never);
  }
  INLINE bool is_held(int j) const { return may_move(j) && inward(j) < 0; }

  // Writes x, and makes y what the caller gets. Returns how far that and the last step moved A y.
  INLINE double deliver(const Params& p, i64 chain, Reals scales) const {
    double* out = static_cast<double*>(p.x) + chain * n;
    const double stepped =
        sum_indices(factor.count, [&](int s) { return norms(factor.order[s]) * size_of(step(s)); });
    if (!p.single) return for_indices(n, [&](int j) { out[j] = scales(j) * y(j); }), stepped;
    return stepped + sum_indices(n, [&](int j) {
             const double before = y(j);
             y.set(j, (out[j] = as_answer(p, scales(j) * before)) / scales(j));
             return norms(j) * size_of(y(j) - before);
           });
  }

 private:
  // Frees every column, if the minimiser without bounds is within them.
  INLINE bool take_unbounded() {
    const double outside = Team::sum(n, [&](auto at) {
      const auto value = combined(n, targets, [&](int j) { return inverse[j]; }, at);
      step.set(at, value);
      return ((value > lo(at)) & (value < hi(at))) ? 0 * numbers(at) : numbers(at);
    });
    if (outside != 0 || !(holds_all || free_all())) return false;
    Team::each(
        n, [&](auto at) { y.set(at, step(at)), up.set(at, 0 * up(at)), down.set(at, 0 * up(at)); });
    Team::sync();
    return true;
  }

  INLINE void set_moves(int j, bool may) const {
    const double per_norm = may ? 1 / norms(j) : 0;
    Team::sync();
    if (Team::rank() == 0)
      up.set(j, y(j) < hi(j) ? per_norm : 0), down.set(j, y(j) > lo(j) ? per_norm : 0);
    Team::sync();
  }

  INLINE void add_constraints(Reals factors) const {
    ROLLED for (int l = 0; l < constraints; ++l) {
      Team::each(n, [&](auto at) { gradient.add(at, factors(l) * c[l](at)); });
    }
    Team::sync();
  }

  SEPARATE void find_gradient() const {
    const int count = list_nonzero();
    Team::each(n, [&](auto at) {
      const auto known = combined(count, values, [&](int k) { return gram[listed[k]]; }, at);
      gradient.set(at, targets(at) - known - penalties(at) * y(at));
      if (constraints) unconstrained.set(at, gradient(at));
    });
    for_indices(constraints, [&](int l) {
      double rest = wanted(l);
      ROLLED for (int k = 0; k < count; ++k) rest -= values(k) * c[l](listed[k]);
      missed.set(l, rest);
    });
  }

  // Moves towards the minimiser on the free columns, and fixes each that meets a bound on the way.
  SEPARATE void descend(int newcomer) {
    // The multipliers are huge while the constraints are out of reach, so a step starts without
    // them.
    if (constraints) copy(gradient, unconstrained, n);
    ROLLED for (;;) {
      newton_step();
      auto bound = [&](int s) { return (step(s) > 0 ? hi : lo)(factor.order[s]); };
      // The score is the reciprocal of the share of the step that fits.
      const Best first = sum_indices(factor.count, [&](int s) {
        const double length = step(s), room = bound(s) - y(factor.order[s]);
        const bool blocked = length > 0 ? length > room : length < 0 && length < room;
        return Best{!blocked ? 0 : room * length > 0 ? length / room : kHuge, s};
      });
      const int stop = first.score > 0 ? int(first.index) : -1,
                j = stop < 0 ? 0 : factor.order[stop];
      const double share = stop < 0 ? 1 : first.score < kHuge ? 1 / first.score : 0;
      Team::sync();
      for_indices(factor.count, [&](int s) {
        const int own = factor.order[s];
        y.set(own, s == stop ? bound(s) : clamp(y(own) + share * step(s), lo(own), hi(own)));
      });
      for_indices(constraints, [&](int l) { multipliers.set(l, changes(l)); });
      find_gradient();
      if (stop < 0) return add_constraints(multipliers);
      factor.fix(stop), is_fresh = false, holds_all = false;
      set_moves(j, j != newcomer || share > 0);  // only rounding sends a newcomer straight back
    }
  }
};
