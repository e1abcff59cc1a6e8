// A worker of the direct route. It takes groups of chains from the queue until its budget for this
// launch is spent. A group is always finished, so nothing is kept between launches.
#pragma once

#include "base/workspace.h"
#include "direct/outcome.h"

// With no workspace, the launcher is only asking how large one must be.
// `claim()` gives the first of the next p.grain chains to every thread of the worker.
template <class Solver, class Claim, class Spent>
INLINE void work_directly(const Params& p, Solver& solver, const Arena& arena, bool leads,
                          Claim claim, Spent spent) {
  if (!p.workspace) {
    if (leads) p.queue->needs.bytes = arena.used;
    return;
  }
  i64 finished = 0, unconverged = 0;
  do {
    const i64 first = claim(), end = smaller(first + p.grain, p.chains);
    if (first >= end) break;
    if (p.stop) {
      ROLLED for (i64 chain = first; chain < end && leads; ++chain) {
        Outcome::handed_on(0).report(p, chain);
      }
      unconverged += end - first;
    }
    ROLLED for (i64 chain = first; chain < end && !p.stop; chain += solver.systems()) {
      unconverged += solver.solve(chain, int(smaller<i64>(solver.systems(), end - chain)));
    }
    finished += end - first;
  } while (!spent(finished * p.row_work));
  if (!leads) return;
  atomic_add(&p.queue->finished, finished);
  if (unconverged) atomic_add(&p.queue->unconverged, unconverged);
}
