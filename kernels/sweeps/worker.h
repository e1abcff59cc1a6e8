// A worker is a GPU block or a CPU thread. It takes chains from the queue and serves their requests
// until its budget for this launch is spent. An unfinished chain waits in the workspace.
#pragma once

#include "sweeps/system.h"

// What one worker has done in one launch.
struct Account {
  Uniform<i64> work, steps, finished;
  Uniform<int> running;  // the steps of the span in progress, kept here to spare a register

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
OUTLINE i64 claim_chain(const System& system) {
  const Params& p = system.p;
  Setup& setup = system.setup();
  if (setup.next_chain == setup.end_chain) {
    setup.next_chain = Team::claim(p);
    setup.end_chain = setup.next_chain + p.grain;
  }
  const i64 chain = setup.next_chain;
  if (chain >= p.chains) return -1;
  setup.next_chain = chain + 1;
  return chain;
}

template <class Chain>
INLINE void start_chain(const Chain& chain, i64 index, Account& account) {
  const Params& p = chain.system.p;
  account.charge(p.extents.data ? 1 : p.m, p.row_work / 4);  // it reads b, and may scan or copy A
  chain.start(index);
}

// What follows a run may be a search over all the directions, so each run pays for that.
template <class Chain>
INLINE void charge_steps(const Chain& chain, int count, Account& account) {
  const Params& p = chain.system.p;
  account.charge(count, chain.row_work());
  account.steps += count;
  if (Chain::kSearches)
    account.charge(smaller<i64>(p.depth, chain.system.state().steps / count), p.search_length);
}

// One span of steps, or one piece of a scan.
template <class Chain>
OUTLINE void serve_request(const Chain& chain, Account& account) {
  const Request request = chain.request();
  if (request == Request::kSteps) {
    const Span span = chain.span();
    charge_steps(chain, span.count, account);
    account.running = span.count;
    chain.prepare(span);
    const Tally tally = chain.run(span);
    return chain.after_steps(account.running, tally);
  }
  SystemState& s = chain.system.state();
  const Rows rows = chain.rows();
  const int first = s.scanned_rows;
  const Piece piece{first, smaller(rows.m - first, longest_span(chain.row_work()))};
  double sum = first ? double(s.scanned_sum) : 0;
  const bool is_known = request == Request::kWeights && chain.has_weights();
  if (!is_known) {
    account.charge(piece.count, chain.row_work());
    sum = request == Request::kResidual ? sum + measure(rows, piece, chain.measurement())
                                        : weigh(rows, piece, chain.weighing(), sum);
  }
  const bool is_done = is_known || first + piece.count == rows.m;
  s.scanned_rows = is_done ? 0 : first + piece.count;
  s.scanned_sum = sum;
  if (is_done)
    request == Request::kResidual ? chain.after_measurement(sum) : chain.after_weighing(sum);
}

template <class Chain, class Spent>
INLINE void work(const System& system, Account& account, Spent spent) {
  const Chain chain{system};
  account.open();
  if (!system.p.resume) open_worker(system);
  do {
    if (system.idle()) {
      const i64 next = claim_chain(system);
      if (next < 0) break;
      start_chain(chain, next, account);
    } else {
      serve_request(chain, account);
    }
    if (system.idle()) account.finished += 1;
  } while (!spent(account.work));
  account.report(system.p);
}
