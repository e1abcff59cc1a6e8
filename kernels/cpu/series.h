// Reads b, or weights, as people store them: of any common type, with the chains or the equations
// next to each other. What comes out is a strip of rows in double, with a chain in each lane.
#pragma once

#include "base/vectors.h"

// As SERIES_TYPES in gpukacz/_backends/native/params.py.
template <class F>
INLINE void with_type(i64 code, F f) {
  switch (code) {
    case 0:
      return f(double{});
    case 1:
      return f(float{});
    case 2:
      return f((unsigned char)0);
    case 3:
      return f((signed char)0);
    case 4:
      return f((unsigned short)0);
    default:
      return f(short{});
  }
}

template <class T>
INLINE Doubles load_converted(const T* from) {
  if constexpr (std::is_floating_point_v<T>) {
    return load_doubles(from);
  } else {
#ifdef __AVX512F__  // GCC would convert them one at a time
    const __m128i bytes =
        sizeof(T) == 1 ? _mm_loadu_si64(from) : __m128i(load_pack<__m128>((const float*)from));
    constexpr bool kSigned = std::is_signed_v<T>;
    return _mm512_cvtepi32_pd(
        sizeof(T) == 1 ? (kSigned ? _mm256_cvtepi8_epi32(bytes) : _mm256_cvtepu8_epi32(bytes))
                       : (kSigned ? _mm256_cvtepi16_epi32(bytes) : _mm256_cvtepu16_epi32(bytes)));
#elif defined(__AVX2__)
    __m128i bytes{};
    std::memcpy(&bytes, from, kLanes * sizeof(T));
    constexpr bool kSigned = std::is_signed_v<T>;
    return _mm256_cvtepi32_pd(
        sizeof(T) == 1 ? (kSigned ? _mm_cvtepi8_epi32(bytes) : _mm_cvtepu8_epi32(bytes))
                       : (kSigned ? _mm_cvtepi16_epi32(bytes) : _mm_cvtepu16_epi32(bytes)));
#else
    return Doubles{double(from[0]), double(from[1])};
#endif
  }
}

// The chains of one panel.
struct SeriesReader {
  const Operand& operand;
  const Series& form;
  i64 first;
  int count, height;

  INLINE bool has_chains_side_by_side() const { return operand.stride == 1 && !operand.index; }

  // Row i of the strip starts at to + i * packs. Lanes beyond the last chain repeat it.
  SEPARATE void read(Pack* to, int packs, int row, int rows) const {
    with_type(form.type, [&](auto type) {
      using T = decltype(type);
      const int whole = has_chains_side_by_side() ? count / kLanes : 0;
      if (whole) read_across(item<T>(operand, first), to, packs, whole, row, rows);
      ROLLED for (int k = whole; k < packs; ++k)
          read_along<T>(to + k, packs, k * kLanes, row, rows);
    });
  }

 private:
  template <class T>
  INLINE void read_across(const T* start, Pack* to, int packs, int whole, int row, int rows) const {
    constexpr int kAhead = 8;  // more rows, a power of two apart, would not fit in one cache set
    for (int i = 0; i < rows; ++i) {
      const T* from = start + (row + i) * form.step;
      const int later = row + i + kAhead;
      const T* coming =
          later < height ? from + kAhead * form.step : start + count + (later - height) * form.step;
      for (int k = 0; k <= count; k += kLineBytes / sizeof(T)) __builtin_prefetch(coming + k, 0, 2);
      for (int k = 0; k < whole; ++k) to[i * packs + k] = load_converted(from + k * kLanes);
    }
  }

  template <class T>
  INLINE void read_along(Pack* to, int packs, int lane, int row, int rows) const {
    const T* from[kLanes];
    for (int l = 0; l < kLanes; ++l)
      from[l] = item<T>(operand, first + smaller(lane + l, count - 1)) + row * form.step;
    const i64 to_next_panel = count * operand.stride;
    int i = 0;
    for (; form.step == 1 && i + kLanes <= rows; i += kLanes) {
      Pack tile[kLanes];
      UNROLL for (int l = 0; l < kLanes; ++l) {
        tile[l] = load_converted(from[l] + i);
        __builtin_prefetch(from[l] + i + to_next_panel, 0, 2);
      }
      transpose_tile(tile);
      UNROLL for (int l = 0; l < kLanes; ++l) to[(i + l) * packs] = tile[l];
    }
    for (; i < rows; ++i) {
      Pack values;
      UNROLL for (int l = 0; l < kLanes; ++l) values[l] = from[l][i * form.step];
      to[i * packs] = values;
    }
  }
};
