// Eliminates C x = d from the steps of the Gram route. With G^-1 = W^H W, a step is W^H fit, and
// the constraints fix the part of `fit` along the rows of C W^H. Those are made orthonormal, and
// the same row operations are applied to C and d.
#pragma once

#include "direct/products.h"

template <class L, class Factor>
struct Equality {
  using Array = typename L::Array;
  using Magnitude = typename L::Magnitude;
  static constexpr bool kIsAbsent = L::kIsPlain || (L::kColumns != 0 && L::kIsOneThread);

  const Known<int, kIsAbsent, 0> count;
  const int side;
  const Table<Array> rows, images, spread;  // C; C W^H; and for error bars, that times W
  const Array targets, row_errors;
  const Array pulled;  // with bounds: what the multipliers add to the gradient
  Magnitude slope{};   // by how much errors in C, for unit columns, are magnified in `fit`
  Magnitude pull{};    // the norm of what was last taken from `fit`

  INLINE Equality(const Params& p, Arena& arena, int side)
      : count(int(p.equalities)),
        side(side),
        rows(L::table(arena, count, side)),
        images(L::table(arena, count, side)),
        spread(L::table(arena, p.standard_errors ? int(count) : 0, side)),
        targets(L::array(arena, count)),
        row_errors(L::array(arena, count)),
        pulled(L::array(arena, kSearchesBounds ? side : 0)) {}

  // Dependent rows give a slope that is huge or NaN.
  OUTLINE void load(const Params& p, L& layout, const Factor& factor) {
    layout.load(targets, p.d, 0, count);
    slope = Magnitude{};
    ROLLED for (int l = 0; l < count; ++l) {
      const Array row = rows[l], image = images[l];
      layout.load(row, p.c.values, int(l * p.c.row_stride), side);
      L::clear(image, side);
      L::each(0, side, [&](auto at) { row.set(at, conjugate(row(at))); });
      L::sync();
      factor.apply(layout, row, image);
      Magnitude error =
          root(L::sum_indices(side, [&](int j) { return abs2(row(j)) / abs2(factor.norms(j)); }));
      auto target = targets(l);
      ROLLED for (int earlier = 0; earlier < l; ++earlier) {
        const auto overlap = dot(images[earlier], image);
        add(image, -overlap, images[earlier]), add(row, -overlap, rows[earlier]);
        target = target - conjugate(overlap) * targets(earlier);
        error += size_of(overlap) * real_part(row_errors(earlier));
      }
      const Magnitude scale = 1 / root(real_part(dot(image, image)));
      L::sync();
      L::each(0, side,
              [&](auto at) { row.set(at, scale * row(at)), image.set(at, scale * image(at)); });
      L::each_index(1, [&](int) {
        targets.set(l, scale * target), row_errors.set(l, as_entry(scale * error));
      });
      slope += scale * error;
    }
  }

  // Changes `fit`, so that its step from x meets the constraints.
  OUTLINE void impose(Array x, Array fit) {
    Magnitude squares{};
    if (kSearchesBounds) L::clear(pulled, side);
    ROLLED for (int l = 0; l < count; ++l) {
      const auto change = (targets(l) - dot(rows[l], x)) - dot(images[l], fit);
      add(fit, change, images[l]);
      if (kSearchesBounds) add(pulled, change, rows[l]);
      squares += abs2(change);
    }
    pull = root(squares);
  }

  // Comes before `inverse`.
  template <class Sums>
  OUTLINE void find_spread(L& layout, const Factor& factor, Sums sums) const {
    ROLLED for (int l = 0; l < count; ++l) factor.apply_adjoint(layout, images[l], sums, spread[l]);
  }

  // An entry of the inverse of G, within the constraints.
  INLINE auto inverse(const Factor& factor, int j, int k) const {
    if (count == 0) return factor.inverse(j, k);
    auto free = [&](int i, int column) {
      auto entry = factor.lower[i](column);
      ROLLED for (int l = 0; l < count; ++l) entry =
          entry - images[l](i) * conjugate(spread[l](column));
      return entry;
    };
    decltype(factor.inverse(j, k)) sum{};
    ROLLED for (int i = 0; i < side; ++i) sum = sum + conjugate(free(i, j)) * free(i, k);
    return sum;
  }

 private:
  // The tables hold the conjugates of the rows.
  INLINE auto dot(Array u, Array v) const {
    return L::sum(side, [&](auto at) { return conjugate(u(at)) * v(at); });
  }
  template <class V>
  INLINE void add(Array to, V times, Array v) const {
    L::sync();
    L::each(0, side, [&](auto at) { to.add(at, L::spread(times) * v(at)); });
    L::sync();
  }
};
