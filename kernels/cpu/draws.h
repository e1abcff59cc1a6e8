// Row numbers for the steps of a span, drawn a batch at a time.
#pragma once

#include "sweeps/steps.h"

constexpr int kBatch = 64;

// Fills rows[0, count) for the positions from `first` on, with count at most two batches. May
// write up to a whole pack more.
OUTLINE void draw_rows(const Order& order, int first, int count, int* rows) {
  if (order.kind == kWeighted) {
    // Level by level, so that the searches overlap.
    const Order local = order;
    double points[2 * kBatch];
    for (int k = 0; k < count; ++k) points[k] = local.point(first + k), rows[k] = 0;
    for (unsigned span = local.size; span > 1; span -= span / 2)
      for (int k = 0; k < count; ++k) rows[k] = local.bisect(rows[k], span, points[k]);
    return;
  }
  if (order.kind != kShuffle) {
    for (int k = 0; k < count; ++k) rows[k] = order.row(first + k);
    return;
  }
  const Order local = order;
  Words largest{};
  for (int k = 0; k < count; k += kLanesOf<Words>) {
    Words drawn = local.scramble(lane_numbers<Words>() + unsigned(first + k));
    largest = larger(largest, drawn);
    store_pack(reinterpret_cast<unsigned*>(rows + k), drawn);
  }
  if (fold(Peak<Words>{largest}).value < local.size) return;
  for (int k = 0; k < count; ++k)
    while (unsigned(rows[k]) >= local.size) rows[k] = local.scramble(unsigned(rows[k]));
}

class Draws {
 public:
  explicit Draws(const Span& span) : span_(span), drawn_(0) {}

  template <class AnyRows>
  INLINE int next(const AnyRows& rows) {
    if (used_ == count_) {
      count_ = smaller(kBatch, span_.count - drawn_);
      draw_rows(span_.order, span_.first + drawn_, count_, rows_);
      drawn_ += count_;
      used_ = 0;
    }
    if (used_ + kAhead < count_) rows.prefetch(rows_[used_ + kAhead]);
    return rows_[used_++];
  }

 private:
  static constexpr int kAhead = 3;
  const Span& span_;
  int drawn_, used_ = 0, count_ = 0;
  int rows_[kBatch];
};
