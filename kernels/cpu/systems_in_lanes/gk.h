// gk on a group of small real systems with one seed, one in each SIMD lane.
//
// The group takes over the steps and the searches, up to rounding. Each chain judges its own
// residual, and goes on alone as soon as one of the search's safeguards is needed.
#pragma once

#include "cpu/paths.h"
#include "cpu/slots.h"
#include "cpu/systems_in_lanes/rows.h"
#include "sweeps/methods/gk.h"
#include "sweeps/solve.h"
#include "sweeps/worker.h"

#if !KZ_COMPLEX
class GkInLanes {
 public:
  using Chain = SolveChain<Gk>;

  GkInLanes(const Params& p, Arena& arena, char* worker, Account& account)
      : p_(p),
        worker_(worker),
        account_(account),
        n_(int(p.n)),
        rows_(arena, int(p.m), n_),
        v_{arena.take<Pack>(n_)},
        origin_{arena.take<Pack>(n_)},
        anchor_{arena.take<Pack>(n_)},
        directions_{search_, arena.take<Pack>((p.depth + 1) * n_), int(p.depth), n_, n_} {}

  // The first `count` slots hold chains that have just been started.
  OUTLINE void run(int count) {
    for (int l = 0; l < count; ++l) {
      serve_checks(chain(l));
      active_ |= !chain(l).system.idle() << l;
    }
    if (!active_) return;
    took(kSystemsInLanesPath);
    load();
    const i64 max_steps = lead().state().max_steps;
    while (active_ && cursor_.sweep < kSweepsInLanes && steps_ + cursor_.steps_left() < max_steps)
      run_segment();
    each_bit(active_, [&](int l) { release(l); });
  }

 private:
  // A straggler then goes on alone, which is faster.
  static constexpr int kSweepsInLanes = 128;

  INLINE Chain chain(int l) const { return {system_in_slot(p_, worker_, l)}; }
  INLINE Chain lead() const { return chain(lowest_bit(active_)); }

  OUTLINE void serve_checks(const Chain& own) const {
    while (!own.system.idle() && own.request() != Request::kSteps) serve_request(own, account_);
  }

  // Spare lanes repeat the first.
  OUTLINE void load() {
    const Real *a[kLanes], *b[kLanes], *x[kLanes];
    Pack a_scale, b_scale;
    for (int l = 0; l < kLanes; ++l) {
      const Chain own = active_ >> l & 1 ? chain(l) : lead();
      const SystemState& s = own.system.state();
      a[l] = s.a, b[l] = s.b, x[l] = own.system.x().data;
      a_scale[l] = s.a_scale, b_scale[l] = s.b_scale, estimate_[l] = own.state().estimate;
    }
    rows_.load(a, p_.a.row_stride, a_scale);
    interleave_vectors(rows_.targets, b, 0, rows_.m);
    for (int i = 0; i < rows_.m; ++i) rows_.targets[i] *= b_scale;
    interleave_vectors(v_.data, x, 0, n_);
    for (int j = 0; j < n_; ++j) origin_.set(j, v_(j)), anchor_.set(j, v_(j));
    directions_.forget();
    cursor_ = lead().state().cursor;
    chain(31 - leading_zeros(active_)).system.expect_matrices(kLanes);
  }

  OUTLINE void run_segment() {
    const int count = cursor_.steps_left();
    account_.charge(i64(count) * count_bits(active_), n_);
    account_.steps += i64(count) * count_bits(active_);
    const TallyOf<Pack> tally =
        rows_.project(v_.data, cursor_.shuffled_steps(rows_.m, lead().system.state().seed));
    const Pack level = tally.gain / Real(count);
    const Pack estimate = root(tally.misfit * (Real(rows_.m) / Real(count)));
    const Pack expected = forecast(estimate, estimate_);

    const auto is_lowest = level < lowest_;
    lowest_ = is_lowest ? level : lowest_;
    const Vector<Pack> d = directions_.spare(), v = v_, origin = origin_, anchor = anchor_;
    OnePerLane::each(n_, [&](int j) {
      anchor.set(j, is_lowest ? v(j) : anchor(j));
      d.set(j, v(j) - origin(j));
    });
    const auto found = directions_.propose(tally.gain);
    const auto is_ordinary = is_calm(level, lowest_, Pack{} + Real(kFirstAlarm)) &
                             (found.moves ? !found.is_long() : Pack{} == Real(count == rows_.m)) &
                             (estimate <= Limits<Real>::huge);
    if (const unsigned unusual = lane_bits(!is_ordinary) & active_) {
      // A small system often has no direction left because it is solved.
      check(unusual, steps_ + count, expected);
      each_bit(unusual & active_, [&](int l) {
        release(l);
        chain(l).after_steps(count, {tally.misfit[l], tally.gain[l]});
      });
    }
    directions_.accept(found, v, origin);
    OnePerLane::each(n_, [&](int j) { origin.set(j, v(j)); });

    cursor_.advance(count, {});
    cursor_.close(rows_.m, p_.segment, p_.short_sweeps);
    steps_ += count;
    estimate_ = estimate;
    check(active_, steps_, expected);
  }

  // Checks those of the `lanes` that are due, after so many steps.
  OUTLINE void check(unsigned lanes, i64 steps, Pack expected) {
    unsigned due = 0;
    each_bit(lanes, [&](int l) {
      const Chain own = chain(l);
      own.system.state().steps = steps;
      due |= own.checks().check_is_due(expected[l]) << l;
    });
    if (!due) return;
    // Alone, a short row costs as much as four more packs would.
    const bool together = count_bits(due) * (2 * n_ / kLanes + 4) > 2 * n_;
    double squares[kLanes];
    if (together) rows_.measure(v_.data, squares), account_.charge(i64(kLanes) * rows_.m, n_);
    each_bit(due, [&](int l) { extract(chain(l).system.x(), v_, l); });
    each_bit(due, [&](int l) {
      const Chain own = chain(l);
      own.checks().ask_for(kJudge);
      // Rounding x to the caller's range may have changed it.
      bool is_measured = together;
      for (int j = 0; j < n_ && together; ++j) is_measured &= own.system.x()(j) == v_(j)[l];
      is_measured ? own.after_measurement(squares[l]) : serve_checks(own);
      if (own.system.idle()) active_ &= ~(1u << l);
    });
  }

  // Gives a chain its place and its search, to go on alone.
  OUTLINE void release(int l) {
    const Chain own = chain(l);
    Chain::State& s = own.state();
    active_ &= ~(1u << l);
    s.system.steps = steps_, s.estimate = estimate_[l], s.cursor = cursor_;
    s.method.kept = search_.kept[l], s.method.newest = search_.newest, s.method.lowest = lowest_[l];
    const Search to = Gk::search(own.system, s.method);
    extract(to.v, v_, l), extract(to.origin, origin_, l), extract(to.anchor, anchor_, l);
    for (int age = 0; age < search_.kept[l]; ++age)
      extract(to.directions.direction(age), directions_.direction(age), l);
  }

  // Lane l becomes a workspace vector, padding and all.
  INLINE void extract(Vector<Real> to, Vector<Pack> from, int l) const {
    if (n_ % 16) std::memset(to.data + (n_ & ~15), 0, 16 * sizeof(Real));
    for (int j = 0; j < n_; ++j) to.set(j, from(j)[l]);
  }

  const Params& p_;
  char* const worker_;
  Account& account_;
  const int n_;
  const InterleavedRows rows_;
  const Vector<Pack> v_, origin_, anchor_;
  DirectionsState<Pack> search_;
  const Directions<OnePerLane> directions_;
  Cursor cursor_;
  unsigned active_ = 0;
  i64 steps_ = 0;
  Pack estimate_{}, lowest_ = Pack{} + Limits<Real>::huge;
};
#endif
