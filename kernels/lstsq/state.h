// The scalars of an lstsq chain. Its column and row sweeps take turns with the same guards.
#pragma once

constexpr int kLstsqStrikes = 4;

struct LstsqState {
  SystemState system;
  SearchState history;
  Cursor cursor;
  Watch watch;
  Strikes strikes;
  Uniform<int> stage, due, clipping, refinement, rows_first;
  Uniform<Real> damp;
  Uniform<double> sweeps, next_check, estimate, stretch;
  Uniform<double> row_gain, x_norm, y_norm, least_norm;
  Uniform<double> residual, objective, best_residual, best_objective;
};
