// lstsq on a stack, for matrices that are not wide and have no bounds: the first column sweeps,
// and then the row sweeps that see to the least norm.
#pragma once

class ColumnStack : Stack<LstsqChain> {
 public:
  explicit ColumnStack(const Crowd& crowd)
      : Stack(crowd, crowd.p.n, crowd.p.m,
              {int(crowd.p.m), crowd.p.damp.data ? 2 : 1, int(crowd.p.n)},
              [](const LstsqChain& own) { return own.state().stage == LstsqChain::kColumns; }) {}

  void run() {
    if (!active_) return;
    load();
    expect_next_stack();
    for_active([&](int l) { damp_[l] = chain(l).state().damp; });
    while (goes_on()) run_sweep();
    for_active([&](int l) { release(l); });
  }

 private:
  void run_sweep() {
    const int n = rows_.m;
    const Pair<Pack, Pack> tally = project();
    const Pack gain = tally.second, level = gain / Real(n);
    const Mask calm = search_.calm(level);
    if (any(~calm))
      for_active([&](int l) {
        if (calm[l]) return;
        release(l);
        unstack(chain(l).columns().lengths().data, rows_.lengths, n, l);
        chain(l).ran(n, {tally.first[l], gain[l]});
      });

    // As Columns::absorb_sweep and Columns::aim.
    const bool damped = p_.damp.data;
    Pack *const damping = search_.v() + rows_.n, *const change = damping + damped * n;
    for (int j = 0; j < n; ++j) {
      if (damped) damping[j] += damp_ * rows_.lengths[j];
      change[j] -= rows_.lengths[j];
    }
    search_.prepare(gain, level);
    const Pair<Pack, Pack> squares = search_.move();
    if (damped)
      for (int j = 0; j < n; ++j) rows_.targets[j] = -damp_ * damping[j];

    close_segment(n, 0);
    const Pack estimate = root(gain), z_norm = root(squares.first), moved = root(squares.second);
    for_active([&](int l) {
      const LstsqChain own = chain(l);
      LstsqState& s = own.state();
      s.system.steps += n, s.sweeps += 1;
      int due = search_.kept(l) ? 0 : LstsqChain::kJudge | LstsqChain::kRestart;
      due = own.due_after_sweep(due, estimate[l], z_norm[l], moved[l]);
      if (due) check(l, due);
    });
  }

  // A check that misses either leaves the history alone, or starts it afresh.
  void check(int l, int due) {
    const LstsqChain own = chain(l);
    const Columns c = own.columns();
    LstsqState& s = own.state();
    s.cursor = cursor_, s.history.kept = search_.kept(l);
    search_.show(c.search(), l);
    own.check_columns(due);
    serve_checks(own);
    if (own.system.idle() || s.stage != LstsqChain::kColumns ||
        s.refinement == LstsqChain::kUnderWay)
      return leave(l);
    if (s.history.kept) return;
    search_.restart(c.search(), l);
    for (int j = 0; j < rows_.m; ++j) rows_.targets[j][l] = c.targets()(j);
  }

  void release(int l) {
    const LstsqChain own = chain(l);
    hand_over(l, own.columns().search(), kNever);
    own.columns().aim();
  }

  Pack damp_{};
};

class LeastNormStack : Stack<LstsqChain> {
 public:
  explicit LeastNormStack(const Crowd& crowd)
      : Stack(crowd, crowd.p.m, crowd.p.n, {int(crowd.p.n)},
              [](const LstsqChain& own) { return own.state().stage == LstsqChain::kRows; }) {}

  void run() {
    if (!active_) return;
    load();
    while (goes_on()) run_segment();
    for_active([&](int l) { release(l); });
  }

 private:
  void run_segment() {
    const Pair<Pack, Pack> tally = project();
    const Segment common = close_segment(p_.segment, kShortRowSweeps);
    const Pack gain = tally.second, level = gain / Real(common.steps);
    search_.prepare(gain, level);
    const Mask calm = search_.carefree(level, common.whole_sweep);
    const Pack size = common.ends_sweep ? root(sum_squares(search_.v(), rows_.n)) : Pack{};
    for_active([&](int l) {
      const LstsqChain own = chain(l);
      own.state().system.steps += common.steps, own.state().cursor.sweep = cursor_.sweep;
      Segment segment = common;
      segment.misfit = tally.first[l], segment.gain = gain[l];
      const LeastNorm::Progress progress = own.least_norm().assess(segment, size[l]);
      if (calm[l] && !progress.arrived && !progress.stuck) return;
      release(l);
      own.follow_rows(own.least_norm().move_on(segment, progress));
    });
    const Pack y_norm = root(search_.move().first);
    for_active([&](int l) {
      const LstsqChain own = chain(l);
      const bool vanished = own.least_norm().has_vanished(y_norm[l]);
      own.follow_rows(vanished ? LeastNorm::kIsLeast : LeastNorm::kSweeping);
      if (own.system.idle()) leave(l);
    });
  }

  void release(int l) { hand_over(l, chain(l).least_norm().search(), kOnceNeeded); }
};

INLINE void run_stacked(const LstsqChain&, const Crowd& crowd) {
  ColumnStack(crowd).run();
  LeastNormStack(crowd).run();
}
