// A worker that advances a group of chains together; see lanes.h and stack/.
#pragma once

template <class Chain>
class LaneWorker {
 public:
  LaneWorker(const Params& p, char* worker)
      : p_(p), worker_(worker), memory_(p, chain(kLanes - 1).system.slot + p.slot_bytes) {}

  template <class Spent>
  void work(Spent spent) {
    if (!p_.resume)
      for (int l = 0; l < kLanes; ++l) open_worker(chain(l).system);
    do {
      int before = busy_count();
      if (before > 0)
        serve();
      else if ((before = start_group()) == 0)
        break;
      shift_.finished += before - busy_count();
    } while (!spent(shift_.work));
    shift_.report(p_);
  }

 private:
  Chain chain(int l) const { return {system_in_slot(p_, worker_, l)}; }

  int busy_count() const {
    int count = 0;
    for (int l = 0; l < kLanes; ++l) count += !chain(l).system.idle();
    return count;
  }

  // A group is always the same kLanes neighbours, so no result depends on the thread count.
  int start_group() {
    int count = 0;
    for (i64 next; count < kLanes && (next = claim_chain(chain(0).system)) >= 0;)
      chain(count++).start(next);
    shift_.charge(count, p_.m + p_.n);
#if !KZ_COMPLEX && !KZ_SPARSE
    if constexpr (!std::is_same_v<Chain, SolveChain<Rk>>)
      if (p_.stacked) run_stacked(chain(0), {p_, worker_, memory_.x(), shift_, count});
#endif
    return count;
  }

  // Chains with equal keys want the same pass. Measurements go first, then the earliest run,
  // which lets chains that fell behind catch up.
  static auto key(const Chain& chain) {
    bool runs = !chain.measuring();
    const Cursor& cursor = chain.state().cursor;
    return std::make_tuple(runs, !chain.on_columns(), runs ? cursor.sweep : 0,
                           runs ? cursor.position : 0, runs ? chain.span().count : 0);
  }

  void serve() {
    int members[kLanes], count = 0;
    decltype(key(chain(0))) least{};
    for (int l = 0; l < kLanes; ++l) {
      if (chain(l).system.idle()) continue;
      if (p_.stacked) return serve_request(chain(l), shift_);
      auto own = key(chain(l));
      if (count == 0 || own < least) least = own, count = 0;
      if (own == least) members[count++] = l;
    }
    const Chain lead = chain(members[0]);
    const Rows rows = lead.rows();
    if (count < kFewestLanes || rows.scale != 1) {
      for (int k = 0; k < count; ++k) serve_request(chain(members[k]), shift_);
    } else if (lead.measuring()) {
      Group<Measurement> group;
      for (int k = 0; k < count; ++k) group.jobs[group.count++] = chain(members[k]).measurement();
      double squares[kLanes];
      measure_lanes(rows, group, memory_.targets(group, rows.m, !lead.on_columns()), memory_,
                    squares);
      shift_.charge(i64(count) * rows.m, lead.row_work());
      for (int k = 0; k < count; ++k) chain(members[k]).measured(squares[k]);
    } else {
      const Span span = lead.span();
      Group<Projection> group;
      bool is_b = true;
      for (int k = 0; k < count; ++k) {
        const Projection& job = group.jobs[group.count++] = chain(members[k]).projection();
        is_b &= job.target.values == chain(members[k]).system.state().b;
      }
      Tally tallies[kLanes];
      project_lanes(rows, span, group, memory_.targets(group, rows.m, is_b), memory_, tallies);
      shift_.charge(i64(count) * span.count, lead.row_work());
      shift_.steps += i64(count) * span.count;
      for (int k = 0; k < count; ++k) chain(members[k]).ran(span.count, tallies[k]);
    }
  }

  const Params& p_;
  char* worker_;
  LaneMemory memory_;
  Shift shift_{};
};
