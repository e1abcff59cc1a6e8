// A worker is a GPU block or a CPU thread. It takes chains from the queue and advances one at a
// time until its budget for this launch is spent. An unfinished chain waits in the workspace.
#pragma once

// What a step costs beyond its entries, in entries.
constexpr i64 kStepOverhead = 64;

// One worker's account of one launch.
struct Shift {
  Uniform<i64> work, steps, finished;
  Uniform<int> running;  // the steps of the span in progress

  INLINE void open() { work = 0, steps = 0, finished = 0; }
  INLINE void charge(i64 rows, i64 row_work) { work += (rows + 1) * (row_work + kStepOverhead); }

  INLINE void report(const Params& p) const {
    if (Team::rank() != 0) return;
    atomic_add(&p.queue->finished, finished);
    atomic_add(&p.queue->steps, steps);
  }
};

INLINE void open_worker(const System& system) {
  Setup& setup = system.setup();
  setup.next_chain = 0;
  setup.end_chain = 0;
  setup.matrix_key = i64(1) << 62;
  system.state().chain = -1;
}

// The next chain, or -1 if none is left.
INLINE i64 claim_chain(const System& system) {
  const Params& p = system.p;
  Setup& setup = system.setup();
  if (setup.next_chain == setup.end_chain) {
    i64 first = Team::rank() == 0 ? i64(atomic_add(&p.queue->claimed, p.grain)) : 0;
    setup.next_chain = first;  // the leader's value is the one that a Uniform keeps
    setup.end_chain = setup.next_chain + p.grain;
  }
  i64 chain = setup.next_chain;
  if (chain >= p.chains) return -1;
  setup.next_chain = chain + 1;
  return chain;
}

template <class Chain>
INLINE void serve_request(const Chain& chain, Shift& shift) {
  if (chain.measuring()) {
    shift.charge(chain.rows().m, chain.row_work());
    chain.measured(measure(chain.rows(), chain.measurement()));
  } else {
    Span span = chain.span();
    shift.charge(span.count, chain.row_work());
    shift.steps += span.count;
    shift.running = span.count;
    const Tally tally = chain.run(span);
    chain.ran(shift.running, tally);
  }
}

template <class Chain, class Spent>
INLINE void work(const System& system, Shift& shift, Spent spent) {
  const Chain chain{system};
  shift.open();
  if (!system.p.resume) open_worker(system);
  do {
    if (system.idle()) {
      i64 next = claim_chain(system);
      if (next < 0) break;
      chain.start(next);
    } else {
      serve_request(chain, shift);
    }
    if (system.idle()) shift.finished += 1;
  } while (!spent(shift.work));
  shift.report(system.p);
}
