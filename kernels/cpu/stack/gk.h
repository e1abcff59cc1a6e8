// gk on a stack.
#pragma once

class GkStack : Stack<SolveChain<Gk>> {
  using Chain = SolveChain<Gk>;

 public:
  explicit GkStack(const Crowd& crowd)
      : Stack(crowd, crowd.p.m, crowd.p.n, {int(crowd.p.n)}, [](const Chain&) { return true; }) {}

  void run() {
    if (!active_) return;
    load();
    expect_next_stack();
    for_active([&](int l) { estimate_[l] = chain(l).state().estimate; });
    const i64 max_steps = lead().state().max_steps;
    while (goes_on() && steps_ + cursor_.steps_left() < max_steps) run_segment();
    for_active([&](int l) { release(l); });
  }

 private:
  void run_segment() {
    const int count = cursor_.steps_left();
    const auto [misfit, gain] = project();
    const Pack level = gain / Real(count);
    const Pack estimate = root(misfit * (Real(rows_.m) / Real(count)));
    const Mask calm = search_.calm(level) & (estimate <= Limits<Real>::huge);
    if (any(~calm))
      for (int l = 0; l < kLanes; ++l) {
        if (calm[l] || !(active_ >> l & 1)) continue;
        release(l);
        chain(l).ran(count, {misfit[l], gain[l]});
      }
    search_.advance(gain, level);
    const bool whole_sweep = close_segment(p_.segment, p_.short_sweeps).whole_sweep;
    steps_ += count;
    const Pack expected = forecast(estimate, estimate_);
    estimate_ = estimate;
    for_active([&](int l) {
      const Chain own = chain(l);
      own.system.state().steps = steps_;
      if (whole_sweep && search_.kept(l) == 0) {  // as Gk::end_segment
        release(l);
        return own.ask_for_check(Chain::kJudge | Chain::kGaveUp);
      }
      if (!own.check_is_due(expected[l])) return;
      search_.show(Gk::search(own.system, own.state().method), l);
      own.ask_for_check(Chain::kJudge);
      serve_request(own, shift_);
      if (own.system.idle()) leave(l);
    });
  }

  // Hands a chain all its state, to go on alone.
  void release(int l) {
    leave(l);
    const Chain own = chain(l);
    Chain::State& s = own.state();
    s.cursor = cursor_, s.estimate = estimate_[l], s.started = 1;
    search_.hand_over(Gk::search(own.system, s.method), l);
  }

  i64 steps_ = 0;
  Pack estimate_{};
};

INLINE void run_stacked(const SolveChain<Gk>&, const Crowd& crowd) { GkStack(crowd).run(); }
