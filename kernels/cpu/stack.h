// gk on a stack of small matrices, one in each SIMD lane. Alone, a small system spends its time
// waiting for reductions across lanes; stacked, there are none. The chains must share a seed.
//
// This repeats the ordinary course of methods/gk.h and search.h, up to rounding. Every check is
// left to the chain's own state machine, and so is the whole chain once its search raises the
// alarm. No lane ever affects another.
#pragma once

constexpr int kStackedSweeps = 128;  // a straggler then goes on alone, which is faster

class Stack {
  using Chain = SolveChain<Gk>;
  using Mask = decltype(Pack{} < Pack{});

 public:
  // `memory` has room for stack_packs in gpukacz/_backends/params.py.
  Stack(const Params& p, char* worker, Pack* memory, Shift& shift)
      : p_(p), worker_(worker), shift_(shift), m_(p.m), n_(p.n), depth_(p.depth) {
    auto take = [&](i64 packs) { return (memory += packs) - packs; };
    x_ = take(n_), origin_ = take(n_), anchor_ = take(n_);
    targets_ = take(m_), per_w_ = take(m_);
    a_ = take(i64(m_) * n_), directions_ = take(i64(depth_ + 1) * n_);
  }

  // Advances the chains in the first `count` slots, which have just been started.
  void run(int count) {
    for (int l = 0; l < count; ++l) {
      while (!chain(l).system.idle() && chain(l).measuring()) serve_request(chain(l), shift_);
      active_ |= !chain(l).system.idle() << l;
    }
    if (!active_) return;
    load();
    const Chain lead = chain(__builtin_ctz(active_));
    const i64 max_steps = lead.state().max_steps;
    const u64 seed = lead.system.state().seed;
    cursor_.restart(m_, p_.segment);
    while (active_ && cursor_.sweep < kStackedSweeps && steps_ + cursor_.steps_left() < max_steps)
      run_segment({sweep_order(kShuffle, m_, seed, cursor_.sweep, nullptr), cursor_.position,
                   cursor_.steps_left()});
    for_active([&](int l) { release(l); });
  }

 private:
  Chain chain(int l) const { return {system_in_slot(p_, worker_, l)}; }

  template <class F>
  INLINE void for_active(F f) const {
    for (unsigned left = active_; left; left &= left - 1) f(__builtin_ctz(left));
  }

  void load() {
    const Real *a[kLanes], *b[kLanes], *x[kLanes];
    Pack a_scale, b_scale;
    for (int l = 0; l < kLanes; ++l) {
      const Chain own = chain(active_ >> l & 1 ? l : __builtin_ctz(active_));
      const SystemState& s = own.system.state();
      a[l] = s.a, b[l] = s.b, x[l] = own.system.x().data;
      a_scale[l] = s.a_scale, b_scale[l] = s.b_scale, estimate_[l] = own.state().estimate;
    }
    stack_vectors(x_, x, 0, n_);
    stack_vectors(targets_, b, 0, m_);
    for (int j = 0; j < n_; ++j) origin_[j] = anchor_[j] = x_[j];
    const bool scaled = any(a_scale != 1);
    // Rows that follow each other are stacked together, to fill whole tiles.
    const int together = p_.a.row_stride == n_ && n_ % kLanes ? kLanes : 1;
    for (int first = 0; first < m_; first += together) {
      const int end = smaller(first + together, m_);
      stack_vectors(row(first), a, first * p_.a.row_stride, (end - first) * n_);
      for (int i = first; i < end; ++i) {
        if (scaled)
          for (int j = 0; j < n_; ++j) row(i)[j] *= a_scale;
        per_w_[i] = reciprocal(usable(dot(row(i), row(i))));
        targets_[i] *= b_scale;
      }
    }
    chain(31 - leading_zeros(active_)).system.expect_matrices(kLanes);
  }

  INLINE Pack* row(int i) const { return a_ + i64(i) * n_; }

  INLINE Pack* direction(int age) const {
    const int place = newest_ - age;
    return directions_ + i64(place < 0 ? place + depth_ + 1 : place) * n_;
  }

  // Sums f(j) over the columns, in four running sums.
  template <class F>
  INLINE Pack sum(F f) const {
    const int n = n_;
    Pack s0{}, s1{}, s2{}, s3{};
    int j = 0;
    for (; j <= n - 4; j += 4) s0 += f(j), s1 += f(j + 1), s2 += f(j + 2), s3 += f(j + 3);
    for (; j < n; ++j) s0 += f(j);
    return (s0 + s1) + (s2 + s3);
  }

  INLINE Pack dot(const Pack* u, const Pack* v) const {
    return sum([&](int j) { return u[j] * v[j]; });
  }

  // One pass over x both finishes a step and takes the next one's dot product.
  __attribute__((noinline)) Pair<Pack, Pack> project(const Span& span) {
    Pack* const x = x_;
    const Pack* last = a_;
    Lookahead next_stack;
    Pack length{}, misfit{}, gain{};
    int index[kBatch + 16];
    for (int done = 0; done < span.count; done += kBatch) {
      const int count = smaller(kBatch, span.count - done);
      draw_rows(span.order, span.first + done, count, index);
      for (int k = 0; k < count; ++k) {
        const int i = index[k];
        const Pack *a = row(i), *coming = row(index[smaller(k + 1, count - 1)]);
        for (int j = 0; j < n_; j += 24) next_stack.fetch();
        const Pack r = targets_[i] - sum([&](int j) {
                         __builtin_prefetch(coming + j);
                         return (x[j] += length * last[j]) * a[j];
                       });
        length = per_w_[i] * r;
        misfit += per_w_[i] > 0 ? r * r : Pack{};
        gain += r * length;
        last = a;
      }
    }
    for (int j = 0; j < n_; ++j) x[j] += length * last[j];
    return {misfit, gain};
  }

  void orthogonalise(Pack* q, Mask wanted) const {
    const int n = n_, stored = stored_;
    for (int age = 0; age < stored; age += 4) {
      auto nth = [&](int k) { return direction(smaller(age + k, stored - 1)); };
      const Pack *q0 = nth(0), *q1 = nth(1), *q2 = nth(2), *q3 = nth(3);
      Pack c[4] = {};
      for (int j = 0; j < n; ++j)
        c[0] += q[j] * q0[j], c[1] += q[j] * q1[j], c[2] += q[j] * q2[j], c[3] += q[j] * q3[j];
      UNROLL for (int k = 0; k < 4; ++k) c[k] = wanted & (kept_ > Real(age + k)) ? c[k] : Pack{};
      for (int j = 0; j < n; ++j)
        q[j] = q[j] - c[0] * q0[j] - c[1] * q1[j] - c[2] * q2[j] - c[3] * q3[j];
    }
  }

  __attribute__((noinline)) void search(Pack gain, Pack level) {
    const int place = newest_ == depth_ ? 0 : newest_ + 1;
    Pack *const q = directions_ + i64(place) * n_, *const x = x_, *const origin = origin_;
    Pack* const anchor = anchor_;
    const Mask calmer = level < lowest_;
    lowest_ = calmer ? level : lowest_;
    const Pack dd = sum([&](int j) {
      anchor[j] = calmer ? x[j] : anchor[j];
      return abs2(q[j] = x[j] - origin[j]);
    });
    Pack qq = dd;
    Mask wanted = kept_ > 0;
    for (int round = 0; round < 2 && any(wanted); ++round) {
      orthogonalise(q, wanted);
      qq = dot(q, q);
      wanted &= qq <= kMostlyKept * dd;
    }
    const Mask moves = (qq > kIndependent * dd) & (usable(qq) > 0);
    const Pack step = (gain + dd) / (2 * qq), normalise = 1 / root(qq);
    for (int j = 0, n = n_; j < n; ++j) {
      origin[j] = x[j] = moves ? origin[j] + step * q[j] : x[j];
      q[j] = moves ? normalise * q[j] : Pack{};
    }
    kept_ = moves ? smaller(kept_ + 1, Pack{} + Real(depth_)) : Pack{};
    stored_ = smaller(stored_ + 1, depth_);
    newest_ = place;
  }

  void run_segment(const Span& span) {
    const auto [misfit, gain] = project(span);
    const i64 steps = i64(span.count) * __builtin_popcount(active_);
    shift_.charge(steps, n_);
    shift_.steps += steps;
    const Pack level = gain / Real(span.count);
    const Pack estimate = root(misfit * (Real(m_) / Real(span.count)));
    const Mask calm = (level / Real(kFirstAlarm) <= lowest_) & (estimate <= Limits<Real>::huge);
    if (any(~calm))
      for (int l = 0; l < kLanes; ++l) {
        if (calm[l] || !(active_ >> l & 1)) continue;
        release(l);
        chain(l).ran(span.count, {misfit[l], gain[l]});
      }
    search(gain, level);
    cursor_.advance(span.count, {});
    cursor_.close(m_, p_.segment, p_.short_sweeps);
    steps_ += span.count;
    const Pack expected = forecast(estimate, estimate_);
    estimate_ = estimate;
    for_active([&](int l) {
      const Chain own = chain(l);
      own.system.state().steps = steps_;
      if (!own.check_is_due(expected[l])) return;
      unstack(own.system.x(), x_, l);
      own.ask_for_check(Chain::kJudge);
      serve_request(own, shift_);
      active_ &= ~(own.system.idle() << l);
    });
  }

  void unstack(Vector<Real> to, const Pack* from, int l) const {
    for (int j = 0, n = n_; j < n; ++j) to.data[j] = from[j][l];
    for (int j = n_; j < padded(n_); ++j) to.data[j] = 0;
  }

  // Hands a chain all its state, to go on alone.
  void release(int l) {
    active_ &= ~(1u << l);
    const Chain own = chain(l);
    Chain::State& s = own.state();
    const Search history = Gk::search(own.system, s.method);
    s.cursor = cursor_, s.estimate = estimate_[l], s.started = 1;
    s.method = {int(kept_[l]), newest_, lowest_[l]};
    unstack(history.v, x_, l);
    unstack(history.origin, origin_, l);
    unstack(history.anchor, anchor_, l);
    for (int age = 0; age < s.method.kept; ++age)
      unstack(history.direction(age), direction(age), l);
  }

  const Params& p_;
  char* worker_;
  Shift& shift_;
  const int m_, n_, depth_;
  Pack *x_, *origin_, *anchor_, *targets_, *per_w_, *a_, *directions_;
  unsigned active_ = 0;
  Cursor cursor_;
  i64 steps_ = 0;
  int stored_ = 0, newest_ = depth_;
  Pack estimate_{}, kept_{}, lowest_ = Pack{} + Limits<Real>::huge;
};
