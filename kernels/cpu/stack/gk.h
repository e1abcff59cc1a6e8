// gk on a stack.
#pragma once

class GkStack : Stack<SolveChain<Gk>> {
  using Chain = SolveChain<Gk>;

 public:
  explicit GkStack(const Crowd& crowd)
      : Stack(crowd, crowd.p.m, crowd.p.n, {int(crowd.p.n)}, [](const Chain&) { return true; }) {}

  void run() {
    if (!active_) return;
    for_active([&](int l) {
      chain(l).state().method.care = kOnceNeeded;
      estimate_[l] = chain(l).state().estimate;
    });
    load();
    expect_next_stack();
    const i64 max_steps = lead().state().max_steps;
    while (goes_on() && steps_ + cursor_.steps_left() < max_steps) run_segment();
    for_active([&](int l) { release(l); });
  }

 private:
  void run_segment() {
    const int count = cursor_.steps_left();
    const Pair<Pack, Pack> tally = project();
    const Pack misfit = tally.first, gain = tally.second;
    const Pack level = gain / Real(count);
    const Pack estimate = root(misfit * (Real(rows_.m) / Real(count)));
    const Pack expected = forecast(estimate, estimate_);
    search_.prepare(gain, level);
    const Mask calm = search_.carefree(level, count == rows_.m) & (estimate <= Limits<Real>::huge);
    if (any(~calm))
      for_active([&](int l) {
        // A small system often has no direction left because it is solved.
        if (calm[l] || ends_at_check(l, steps_ + count, expected[l])) return;
        release(l);
        chain(l).ran(count, {misfit[l], gain[l]});
      });
    search_.move();
    close_segment(p_.segment, p_.short_sweeps);
    steps_ += count;
    estimate_ = estimate;
    for_active([&](int l) { ends_at_check(l, steps_, expected[l]); });
  }

  INLINE bool ends_at_check(int l, i64 steps, Real expected) {
    const Chain own = chain(l);
    own.system.state().steps = steps;
    if (!own.check_is_due(expected)) return false;
    search_.show(Gk::search(own.system, own.state().method), l);
    own.ask_for_check(Chain::kJudge);
    serve_request(own, shift_);
    if (own.system.idle()) leave(l);
    return own.system.idle();
  }

  void release(int l) {
    const Chain own = chain(l);
    Chain::State& s = own.state();
    s.system.steps = steps_, s.estimate = estimate_[l], s.started = 1;
    hand_over(l, Gk::search(own.system, s.method), kOnceNeeded);
  }

  i64 steps_ = 0;
  Pack estimate_{};
};

INLINE void run_stacked(const SolveChain<Gk>&, const Crowd& crowd) { GkStack(crowd).run(); }
