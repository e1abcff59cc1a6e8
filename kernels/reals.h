// Real scalars. NVRTC has no standard library, so the few functions needed are named here.
#pragma once

#ifdef __CUDACC_RTC__
#define INLINE __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define MATH(name) name
#else
#ifdef __SANITIZE_ADDRESS__  // inlining all those checks takes minutes, and huge stack frames
#define INLINE inline
#else
#define INLINE inline __attribute__((always_inline))
#endif
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED
#define MATH(name) __builtin_##name
#endif

// Code that runs once in a while: one copy on the CPU. A GPU call would need a stack.
#ifdef __CUDACC_RTC__
#define OUTLINE __forceinline__
#else
#define OUTLINE __attribute__((noinline, flatten, unused))
#endif

template <class R>
struct Limits;
template <>
struct Limits<float> {
  static constexpr float eps = 1.1920929e-7f, tiny = 1e-32f, huge = 3.4028234e38f;
  static constexpr int safe_exponent = 28, max_exponent = 120;
};
template <>
struct Limits<double> {
  static constexpr double eps = 2.220446049250313e-16, tiny = 1e-290, huge = 1.7976931348623157e308;
  static constexpr int safe_exponent = 300, max_exponent = 1000;
};
constexpr double kHuge = Limits<double>::huge;

INLINE float root(float v) { return MATH(sqrtf)(v); }
INLINE double root(double v) { return MATH(sqrt)(v); }

// False for NaN as well.
INLINE bool is_finite(double v) { return MATH(fabs)(v) <= kHuge; }

template <class To, class From>
INLINE To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From), "a bit cast keeps the size");
  To to;
  MATH(memcpy)(&to, &from, sizeof to);
  return to;
}

// floor(log2 v) for a normal positive v.
INLINE int exponent_of(double v) { return int(bits_as<u64>(v) >> 52 & 0x7ff) - 1023; }
INLINE double power_of_two(int exponent) { return bits_as<double>(u64(exponent + 1023) << 52); }

// CuPy compiles with denormal floats flushed to zero. Data that small is still the caller's data,
// so it is first read through these two, which a GPU does not flush.
#ifdef __CUDACC_RTC__
INLINE double widened(float v) {
  double wide;
  asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(v));
  return wide;
}
INLINE float scaled(float scale, float v) {
  asm("mul.rn.f32 %0, %1, %2;" : "=f"(v) : "f"(scale), "f"(v));
  return v;
}
#elif !defined(KZ_EMULATED)
INLINE double widened(float v) { return v; }
#endif
template <class R, class V>
INLINE V scaled(R scale, V v) {
  return scale * v;
}

// An unevaluated sum hi + lo, with twice the digits of V.
template <class V>
struct Twofold {
  V hi, lo;
};

template <class V>
INLINE Twofold<V> operator+(Twofold<V> a, Twofold<V> b) {
  V hi = a.hi + b.hi;
  V from_b = hi - a.hi;
  return {hi, (a.lo + b.lo) + ((a.hi - (hi - from_b)) + (b.hi - from_b))};
}

template <class V>
INLINE Twofold<V> operator-(Twofold<V> a, Twofold<V> b) {
  return a + Twofold<V>{-b.hi, -b.lo};
}

// Dekker's product, for processors without a fused multiply-add.
template <class V>
INLINE Twofold<V> split_product(V a, V b) {
  auto upper_half = [](V v) {
    V small = v * 0x1p-28, spread = small * 134217729.0;  // scaled so as not to overflow
    return (spread - (spread - small)) * 0x1p28;
  };
  V product = a * b, a1 = upper_half(a), b1 = upper_half(b), a2 = a - a1, b2 = b - b1;
  return {product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2};
}

// A product with no rounding error.
INLINE double exact_product(float a, float b) { return widened(a) * widened(b); }
INLINE Twofold<double> exact_product(double a, double b) {
#if defined(__CUDACC_RTC__) || defined(__FMA__) || defined(__aarch64__)
  // Adding zero keeps the compiler from fusing this product into the sum that follows.
  double product = MATH(fma)(a, b, 0.0);
  return {product, MATH(fma)(a, b, -product)};
#else
  return split_product(a, b);
#endif
}

INLINE double rounded(double v) { return v; }
template <class V>
INLINE V rounded(Twofold<V> v) {
  return v.hi + v.lo;
}
