// Vectors as wide as the compiler's target allows, in the notation that GCC and Clang share.
#pragma once

#include <cstdint>
#include <cstring>

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#if defined(__AVX512F__)
#include <immintrin.h>
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Index = int64_t;
typedef float Vector __attribute__((vector_size(4 * kLanes)));
typedef int32_t Integers __attribute__((vector_size(4 * kLanes)));

constexpr float kLog2E = 1.44269504089f;

constexpr Index lesser(Index a, Index b) { return a < b ? a : b; }
constexpr Index greater(Index a, Index b) { return a > b ? a : b; }
constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return divide_up(a, b) * b; }

template <class V = Vector>
INLINE V load(const void* from) {
  V v;
  memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
INLINE void store(float* to, V v) {
  typedef V Unaligned __attribute__((aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = v;
}

INLINE Vector splat(float x) { return x - Vector{}; }

// Returns b if either is NaN.
INLINE Vector maximum(Vector a, Vector b) {
#if defined(__AVX512F__)
  return _mm512_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}

// 2^x for x <= 0, with a relative error of 2e-7. NaN stays NaN.
INLINE Vector power_of_two(Vector x) {
  x = maximum(splat(-127), x);
  const Vector shifted = x + 0x1.8p23f;  // rounds, and leaves the integer in the low bits
  const Vector whole = shifted - 0x1.8p23f, f = x - whole;
  Vector p = f * 1.32647273e-3f + 9.67151299e-3f;
  p = ((p * f + 5.55073358e-2f) * f + 2.40222424e-1f) * f + 6.93147004e-1f;
  p = p * f + 1.0f;
#if defined(__AVX512F__)
  return _mm512_scalef_ps(p, whole);
#else
  return p * (Vector)(((Integers)shifted + 127) << 23);
#endif
}

template <int... Lanes, class V>
INLINE V shuffle(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Lanes...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Lanes...});
#endif
}

// The sums of neighbouring lanes: those of a, then those of b.
INLINE Vector add_pairs(Vector a, Vector b) {
#if defined(__AVX512F__)
  return shuffle<0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30>(a, b) +
         shuffle<1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31>(a, b);
#elif defined(__AVX2__)
  return shuffle<0, 2, 4, 6, 8, 10, 12, 14>(a, b) + shuffle<1, 3, 5, 7, 9, 11, 13, 15>(a, b);
#else
  return shuffle<0, 2, 4, 6>(a, b) + shuffle<1, 3, 5, 7>(a, b);
#endif
}

// Lane i of the result is the sum over the lanes of vectors[i].
template <int Count = kLanes>
INLINE Vector sum_each(const Vector* vectors) {
  if constexpr (Count == 1) {
    return vectors[0];
  } else {
    return add_pairs(sum_each<Count / 2>(vectors), sum_each<Count / 2>(vectors + Count / 2));
  }
}
