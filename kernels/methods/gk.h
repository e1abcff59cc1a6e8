// Shuffled Kaczmarz sweeps, with the history search of search.h after each segment.
// Vectors: origin, anchor. Cold: the residuals that a careful run aims at.
#pragma once

struct Gk : MethodDefaults {
  struct State : SearchState {
    Uniform<int> aimed;
  };
  static constexpr bool kProjects = true;

  static INLINE Search search(const System& system, State& state) {
    const int length = kParts * system.n();
    return {state,
            as_reals(system.x()),
            as_reals(system.vector(0)),
            as_reals(system.vector(1)),
            reinterpret_cast<Real*>(system.history()),
            int(system.p.depth),
            length,
            length};
  }

  static INLINE void start(const System& system, State& state) {
    search(system, state).reset(kOnceNeeded);
  }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kShuffle, sweep);
  }

  static INLINE Projection projection(const System& system, State& state) {
    if (state.care != kCareful) return {system.x(), system.target()};
    return {system.vector(0), {system.cold().data, 1}};
  }

  static INLINE void prepare(const System& system, State& state, const Span& span) {
    if (state.care != kCareful || state.aimed) return;
    measure_span(system.rows(), span, {system.x(), system.target(), system.cold()});
    state.aimed = 1;
  }

  static INLINE bool end_segment(const System& system, State& state, const Segment& segment, i64,
                                 int strikes) {
    Search history = search(system, state);
    history.close_run();
    const auto found = history.advance(segment.gain, segment.steps, segment.whole_sweep, strikes);
    history.go_on_after(found);
    state.aimed = 0;
    return found != Search::kGoesOn;
  }
};
