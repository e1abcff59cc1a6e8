// Shuffled Kaczmarz sweeps, with the history search of search.h after each segment.
// Vectors: origin, anchor.
#pragma once

struct Gk : MethodDefaults {
  using State = SearchState;
  static constexpr bool kProjects = true, kRefines = true;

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

  static INLINE void start(const System& system, State& state) { search(system, state).reset(); }
  static INLINE void recover(const System& system, State& state) { start(system, state); }

  static INLINE Order order(const System& system, State&, i64 sweep) {
    return row_order(system, kShuffle, sweep);
  }

  static INLINE Projection projection(const System& system) {
    return {system.x(), system.target()};
  }

  static INLINE bool end_segment(const System& system, State& state, const Segment& segment, i64,
                                 int strikes) {
    Search history = search(system, state);
    bool retreated = history.advance(segment.gain, segment.steps, segment.whole_sweep, strikes);
    copy(history.origin, history.v, history.length);
    // Whole sweeps that find no new direction have only rounding or noise left to follow.
    return retreated || (segment.whole_sweep && state.kept == 0);
  }
};
