// Where a CPU worker keeps its chains.
#pragma once

#include "sweeps/system.h"

// With p.own_matrices each slot follows a set-up of its own; otherwise all follow one.
INLINE char* slot_start(const Params& p, char* worker, int slot) {
  return worker + p.setup_bytes + slot * (p.own_matrices * p.setup_bytes + p.slot_bytes);
}

INLINE System system_in_slot(const Params& p, char* worker, int slot) {
  char* start = slot_start(p, worker, slot);
  return {p, p.own_matrices ? start - p.setup_bytes : worker, start, start};
}
