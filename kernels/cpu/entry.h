// What each build of cpu/entry.cpp offers to the module.
#pragma once

#include "params.h"

// Runs one worker for one launch. The first worker to spend its budget sets *paused, and the
// others follow, so that none idles.
using Worker = void (*)(const Params& p, int worker, int* paused);

// Returns null for a name that no kernel has.
using FindWorker = Worker (*)(const char* kernel);
