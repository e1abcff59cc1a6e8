// The ordinary course of search.h in every lane. A lane that raises the alarm must leave the stack.
#pragma once

class StackedSearch {
 public:
  // The searched vector is `head` entries and then `tails` parts of `tail` entries, which a chain
  // pads one by one. Inner products do not see the last tail.
  struct Shape {
    int head, tails = 0, tail = 0;
  };

  StackedSearch(Pack*& memory, Shape shape, int depth)
      : shape_(shape),
        length_(shape.head + shape.tails * shape.tail),
        measured_(length_ - shape.tail),
        depth_(depth),
        v_(take(memory, length_)),
        origin_(take(memory, length_)),
        anchor_(take(memory, length_)),
        directions_(take(memory, i64(depth + 1) * length_)) {}

  INLINE Pack* v() const { return v_; }
  INLINE int kept(int l) const { return int(kept_[l]); }
  INLINE Mask calm(Pack level) const { return level / Real(kFirstAlarm) <= lowest_; }

  // From chains whose search has just been reset.
  void load(const Real* const* vectors) {
    for_parts(
        [&](int here, int there, int length) { stack_vectors(v_ + here, vectors, there, length); });
    for (int j = 0; j < length_; ++j) origin_[j] = anchor_[j] = v_[j];
  }

  // Finds each lane's direction and step. A lane may still leave, and do the search by itself.
  __attribute__((noinline)) void prepare(Pack gain, Pack level) {
    Pack *const q = direction(depth_), *const v = v_, *const origin = origin_,
                *const anchor = anchor_;
    const Mask calmer = level < lowest_;
    lowest_ = calmer ? level : lowest_;
    const Pack dd = sum_measured([&](int j) {
      anchor[j] = calmer ? v[j] : anchor[j];
      return abs2(q[j] = v[j] - origin[j]);
    });
    Pack qq = dd;
    Mask wanted = kept_ > 0;
    for (int round = 0; round < 2 && any(wanted); ++round) {
      orthogonalise(q, wanted);
      qq = sum_squares(q, measured_);
      wanted &= qq <= kMostlyKept * dd;
    }
    moves_ = (qq > kIndependent * dd) & (usable(qq) > 0);
    step_ = (gain + dd) / (2 * qq), dd_ = dd, qq_ = qq;
  }

  // The lanes whose prepared search neither gives up nor has to turn careful.
  INLINE Mask carefree(Pack level, bool whole_sweep) const {
    return calm(level) & (moves_ ? step_ <= kLongStep : Mask{} - !whole_sweep);
  }

  // Moves v, and the origin up to it. Returns the squares of v's norm and of how far it went.
  __attribute__((noinline)) Pair<Pack, Pack> move() {
    Pack *const q = direction(depth_), *const v = v_, *const origin = origin_;
    const Mask moves = moves_;
    const Pack step = step_, normalise = 1 / root(qq_);
    const Pack vv = sum_measured([&](int j) {
      const Pack moved = origin[j] = v[j] = moves ? origin[j] + step * q[j] : v[j];
      q[j] = moves ? normalise * q[j] : Pack{};
      return abs2(moved);
    });
    kept_ = moves ? smaller(kept_ + 1, Pack{} + Real(depth_)) : Pack{};
    stored_ = smaller(stored_ + 1, depth_);
    newest_ = newest_ == depth_ ? 0 : newest_ + 1;
    return {vv, moves ? abs2(step) * qq_ : dd_};
  }

  // Gives a chain its searched vector alone.
  void show(const Search& to, int l) const { unstack_parts(to.v, v_, l); }

  void hand_over(const Search& to, int l, Care care) const {
    to.s = {kept(l), newest_, care, lowest_[l]};
    show(to, l);
    unstack_parts(to.origin, origin_, l);
    unstack_parts(to.anchor, anchor_, l);
    for (int age = 0; age < kept(l); ++age) unstack_parts(to.direction(age), direction(age), l);
  }

  // From a chain whose search has just been reset.
  void restart(const Search& from, int l) {
    kept_[l] = 0, lowest_[l] = Limits<Real>::huge;
    for_parts([&](int here, int there, int length) {
      for (int j = here; j < here + length; ++j)
        v_[j][l] = origin_[j][l] = anchor_[j][l] = from.v(there + j - here);
    });
  }

 private:
  // Calls f(offset in the stack, offset in a chain, length).
  template <class F>
  INLINE void for_parts(F f) const {
    const auto [head, tails, tail] = shape_;
    f(0, 0, head);
    for (int k = 0; k < tails; ++k) f(head + k * tail, int(padded(head) + k * padded(tail)), tail);
  }

  void unstack_parts(Vector<Real> to, const Pack* from, int l) const {
    for_parts(
        [&](int here, int there, int length) { unstack(to.data + there, from + here, length, l); });
  }

  // Calls f for every entry, and sums what it returns for the measured ones.
  template <class F>
  INLINE Pack sum_measured(F f) const {
    for (int j = measured_, length = length_; j < length; ++j) f(j);
    return sum_packs(measured_, f);
  }

  INLINE Pack* direction(int age) const {
    const int place = newest_ - age;
    return directions_ + i64(place < 0 ? place + depth_ + 1 : place) * length_;
  }

  void orthogonalise(Pack* q, Mask wanted) const {
    const int length = length_, measured = measured_, stored = stored_;
    for (int age = 0; age < stored; age += 4) {
      auto nth = [&](int k) { return direction(smaller(age + k, stored - 1)); };
      const Pack *q0 = nth(0), *q1 = nth(1), *q2 = nth(2), *q3 = nth(3);
      Pack c[4] = {};
      for (int j = 0; j < measured; ++j)
        c[0] += q[j] * q0[j], c[1] += q[j] * q1[j], c[2] += q[j] * q2[j], c[3] += q[j] * q3[j];
      UNROLL for (int k = 0; k < 4; ++k) c[k] = (wanted & (kept_ > Real(age + k))) ? c[k] : Pack{};
      for (int j = 0; j < length; ++j)
        q[j] = q[j] - c[0] * q0[j] - c[1] * q1[j] - c[2] * q2[j] - c[3] * q3[j];
    }
  }

  const Shape shape_;
  const int length_, measured_, depth_;
  Pack *const v_, *const origin_, *const anchor_, *const directions_;
  int stored_ = 0, newest_ = depth_;
  Pack kept_{}, lowest_ = Pack{} + Limits<Real>::huge;
  Mask moves_;
  Pack step_, dd_, qq_;
};
