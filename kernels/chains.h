// Every kernel, by the name that Python knows it by. A team's own headers come before this one.
#pragma once

// clang-format off
#include "system.h"
#include "sweep.h"
#include "search.h"
#include "solve.h"
#include "worker.h"
#include "lstsq/state.h"
#include "lstsq/columns.h"
#include "lstsq/active_set.h"
#include "lstsq/least_norm.h"
#include "lstsq/chain.h"
#include "methods/adagrad.h"
#include "methods/apk.h"
#include "methods/ark.h"
#include "methods/gk.h"
#include "methods/rk.h"
#include "methods/sag.h"

#define KZ_KERNELS(X)              \
  X(adagrad, SolveChain<AdaGrad>)  \
  X(apk, SolveChain<Apk>)          \
  X(ark, SolveChain<Ark>)          \
  X(gk, SolveChain<Gk>)            \
  X(rk, SolveChain<Rk>)            \
  X(sag, SolveChain<Sag>)          \
  X(sag_rk, SolveChain<SagRk>)     \
  X(sag_rk2, SolveChain<SagRk2>)   \
  X(lstsq, LstsqChain)
// clang-format on
