// A panel is a table of packs, with a chain in each lane: one vector of each chain, by rows.
#pragma once

#include "base/vectors.h"
#include "direct/products.h"

// With their factors, the sums of a block fill the registers.
constexpr int kBlockPacks = kPackBytes == 64 ? 4 : 2, kBlockRows = 6;

struct Panel {
  Pack* data;
  int packs;  // in a row; a multiple of kBlockPacks

  INLINE Panel(Arena& arena, i64 rows, int packs)
      : data(arena.take<Pack>(rows * packs)), packs(packs) {}
  INLINE Pack* operator[](i64 i) const { return data + i * packs; }
  INLINE void clear(int rows) const { std::memset(data, 0, sizeof(Pack) * rows * packs); }
};

template <int kRows>
INLINE void add_block(Pack* out, const double* matrix, i64 stride, const Pack* in, int length,
                      int packs) {
  Pack sums[kRows][kBlockPacks] = {};
  ROLLED for (int j = 0; j < length; ++j, in += packs) {
    Pack factors[kBlockPacks];
    UNROLL for (int k = 0; k < kBlockPacks; ++k) factors[k] = pinned(in[k]);
    UNROLL for (int r = 0; r < kRows; ++r) {
      const Pack entry = pinned(matrix[r * stride + j] - Pack{});
      UNROLL for (int k = 0; k < kBlockPacks; ++k) sums[r][k] += entry * factors[k];
    }
  }
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int k = 0; k < kBlockPacks; ++k) out[r * packs + k] += sums[r][k];
  }
}

// out += matrix in, for a matrix of `rows` x `length` whose rows are `stride` apart.
SEPARATE void add_product(Panel out, const double* matrix, i64 stride, int rows, Panel in,
                          int length) {
  ROLLED for (int k = 0; k < in.packs; k += kBlockPacks) {
    int r = 0;
    auto take = [&](auto count) {
      constexpr int kRows = decltype(count)::value;
      ROLLED for (; r + kRows <= rows; r += kRows)
          add_block<kRows>(out[r] + k, matrix + r * stride, stride, in.data + k, length, in.packs);
    };
    take(Count<kBlockRows>{}), take(Count<4>{}), take(Count<3>{}), take(Count<2>{}),
        take(Count<1>{});
  }
}
