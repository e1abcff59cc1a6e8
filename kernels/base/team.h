// The team that works on one system: the SIMD lanes of a CPU thread, or a GPU thread block.
#pragma once

#include "base/reals.h"
#ifdef KZ_GPU
#include "cuda/team.h"
#else
#include "cpu/team.h"
#endif
