// The passes on the GPU; sweeps/passes.h lists them.
#pragma once

#include "sweeps/scans.h"

// The steps of a span that are still to come. Needed once in a batch of 32 steps, which does not
// earn it a dozen registers.
__shared__ Span undrawn;

// Each thread of a warp draws one of the next 32 rows, loads its target, and asks L2 for the row.
// Calls f(count, i, target) for each batch, with this thread's row and target.
template <class F>
INLINE void each_batch(const Rows& rows, Target target, const Span& span, F f) {
  publish(undrawn, span);
  ROLLED for (int done = 0; done < undrawn.count; done += kWarp) {
    const int count = smaller(undrawn.count - done, kWarp);
    const int i = undrawn.order.row(undrawn.first + done + smaller(Warp::rank(), count - 1));
    if (Warp::index() == 0) rows.prefetch(i);
    f(count, i, target(i));
  }
}

template <class Step>
INLINE Tally run_steps(const Rows& rows, Target target, const Span& span, Step step) {
  each_batch(rows, target, span, [&](int count, int own_i, Scalar own_target) {
    int i = from_lane(own_i, 0);
    auto row = rows.fetch(i);
    PAIRED for (int k = 0; k < count; ++k) {
      // The next row does not depend on x, so its loads overlap this step's reduction.
      const int next_i = from_lane(own_i, k + 1);  // after the last step, any row
      const auto next_row = rows.fetch(next_i);
      take_step(step, i, row, from_lane(own_target, k), rows.n);
      i = next_i, row = next_row;
    }
  });
  step.release();
  Team::sync();
  return step.tally;
}

#if KZ_ONE_WARP
// Short rows are taken several at a time. Their loads overlap, their norms share one reduction, and
// each lane does the division and the tally for the one row that it drew.
template <int kRows>
INLINE Tally project_in_blocks(const Rows& rows, const Span& span, const Projection& job) {
  auto x = rows.hold(job.x);
  Tally tally{};
  auto as_it_is = [](auto length) { return length; };
  each_batch(rows, job.target, span, [&](int count, int own_i, Scalar own_target) {
    Scalar own_r{};
    Real own_w = 0;
    ROLLED for (int first = 0; first < count; first += kRows) {
      Scalar a[kRows][kRegisters];
      Real squares[kRows] = {};
      UNROLL for (int k = 0; k < kRows; ++k) {
        const RegisterRow row = rows.fetch(from_lane(own_i, first + k));
        UNROLL for (int e = 0; e < kRegisters; ++e) {
          a[k][e] = scaled(row.scale, row.values[e]);
          squares[k] += abs2(a[k][e]);
        }
      }
      // Lanes beyond the batch repeat its last row, and a norm of 0 switches their steps off.
      const Real w = total_of_each<kWarp>(squares);
      const int turn = Warp::rank() - first;
      if (turn >= 0 && Warp::rank() < count) own_w = w;
      Tally unused{};
      const Real per_r = projection_length(Real(1), own_w, job.relax, unused, as_it_is);
      UNROLL for (int k = 0; k < kRows; ++k) {
        Scalar ax = a[k][0] * x.held[0];
        UNROLL for (int e = 1; e < kRegisters; ++e) ax = multiply_add(a[k][e], x.held[e], ax);
        const Scalar r = own_target - warp_total(ax);
        if (turn == k) own_r = r;
        const Scalar length = from_lane(per_r * r, first + k);
        UNROLL for (int e = 0; e < kRegisters; ++e) x.held[e] =
            multiply_add(length, conjugate(a[k][e]), x.held[e]);
      }
    }
    projection_length(own_r, own_w, job.relax, tally, as_it_is);
  });
  x.release();
  const auto totals = Team::total(pair(tally.misfit, tally.gain));
  return {totals.first, totals.second};
}
#endif

// The launcher gives one warp no damping, limits or bounds, so its step need not look for them.
INLINE Tally project(const Rows& rows, const Span& span, const Projection& job) {
#if KZ_ONE_WARP
  constexpr int kRowWords = kRegisters * sizeof(Scalar) / 4;  // a block may take 16 registers
  if constexpr (kRowWords <= 4)
    return project_in_blocks<(kRowWords <= 2 ? 8 : 4)>(rows, span, job);
  else
#endif
    return run_steps(rows, job.target, span,
                     ProjectionStep<KZ_ONE_WARP != 0>{job, rows.hold(job.x)});
}

// Four dense rows share each load of x, and one reduction.
template <class AnyRows>
INLINE double measure(const AnyRows& rows, Piece piece, const Measurement& job) {
  if constexpr (AnyRows::kIsSparse) {
    return measure_rows(rows, piece.count, [&](int k) { return piece.first + k; }, job);
  } else {
    constexpr int kRows = 4;
    const int end = piece.first + piece.count, rank = anew(RowGroup::rank());
    double squares = 0;
    ROLLED for (int first = piece.first; first < end; first += kRows * RowGroup::count()) {
      const int i = first + kRows * RowGroup::index();
      const Scalar* a[kRows];
      UNROLL for (int k = 0; k < kRows; ++k) {
        a[k] = rows.values + smaller(i + k, end - 1) * rows.stride + rank;
        assume_global(a[k]);
      }
      decltype(precise_product(Scalar{}, Scalar{})) sums[kRows] = {};
      PAIRED for (int j = rank; j < rows.n; j += RowGroup::kSize) {
        const Scalar x = job.x(j);
        UNROLL for (int k = 0; k < kRows; ++k) {
          sums[k] = sums[k] + precise_product(scaled(rows.scale, *a[k]), x);
          a[k] += RowGroup::kSize;
        }
      }
      const auto ax = total_of_each<RowGroup::kSize>(sums);
      if (rank < kRows && i + rank < end) squares += enter_residual(job, i + rank, ax);
    }
    Team::sync();
    return Team::total(squares);
  }
}

INLINE Real unflushed_conjugate(Real v) { return v; }
INLINE Complex<Real> unflushed_conjugate(Complex<Real> v) { return {v.re, scaled(Real(-1), v.im)}; }

// Reads coalesce; a thread's writes to one column meet in L2.
template <class AnyRows>
INLINE void transpose(const AnyRows& rows, Scalar* out, i64 stride) {
  if constexpr (!AnyRows::kIsSparse) {
    ROLLED for (int i = Warp::index(); i < rows.m; i += Warp::count()) {
      const Scalar* row = rows.values + i * rows.stride;
      Warp::each(rows.n, [&](int j) { out[j * stride + i] = unflushed_conjugate(row[j]); });
    }
    Team::sync();
  }
}
