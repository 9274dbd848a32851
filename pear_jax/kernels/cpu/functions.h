// The exponential, the GELU and the sigmoid, on four vectors at a time.
#pragma once

#include "simd.h"

constexpr float kLog2E = 1.44269504089f;

// One polynomial is a long chain of dependent steps. Four side by side keep the processor busy.
struct Bundle {
  static constexpr Index kFloats = 4 * kLanes;
  Vector v[4];

  template <class Make>
  static INLINE Bundle of(Make make) { return {make(0), make(1), make(2), make(3)}; }
  static INLINE Bundle at(const float* from) {
    return of([=](int i) INLINED { return load(from + i * kLanes); });
  }
  INLINE void put(float* to) const {
    UNROLL for (int i = 0; i < 4; ++i) store(to + i * kLanes, v[i]);
  }
  INLINE Vector operator[](int i) const { return v[i]; }
};

// The bundle whose i-th vector is the given expression of i.
#define EACH(expression) Bundle::of([&](int i) INLINED { return expression; })

// Coefficients go from the highest power down.
template <class... Rest>
INLINE Bundle polynomial(const Bundle& x, float first, float second, Rest... rest) {
  Bundle p = EACH(first * x[i] + second);
  ((p = EACH(p[i] * x[i] + rest)), ...);
  return p;
}

// 2^x for x within a half of zero.
INLINE Bundle power_of_fraction(const Bundle& x) {
  return polynomial(x, 1.32647273e-3f, 9.67151299e-3f, 5.55073358e-2f, 2.40222424e-1f,
                    6.93147004e-1f, 1.0f);
}

// 2^x for x <= 0, with a relative error of 2e-7. NaN stays NaN.
INLINE Bundle power_of_two(const Bundle& exponent) {
#if defined(__AVX512F__) && !defined(LANES)
  // Scaling by 2^-inf gives zero, even of NaN. XLA's threads flush what underflows.
  Bundle whole, result;
  UNROLL for (int i = 0; i < 4; ++i)
    asm("vrndscaleps $8, %1, %0" : "=v"(whole.v[i]) : "v"(exponent[i]));
  const Bundle p = power_of_fraction(EACH(exponent[i] - whole[i]));
  UNROLL for (int i = 0; i < 4; ++i)
    asm("vscalefps %2, %1, %0" : "=v"(result.v[i]) : "v"(p[i]), "v"(whole[i]));
  return result;
#else
  constexpr float kRound = 0x1.8p23f + 127;  // leaves the biased whole part in the low bits
  const Bundle x = EACH(maximum(splat(-127), exponent[i]));
  const Bundle rounded = EACH(x[i] + kRound);
  const Bundle p = power_of_fraction(EACH(x[i] - (rounded[i] - kRound)));
  return EACH(p[i] * (Vector)((Integers)rounded[i] << 23));
#endif
}

// x Phi(x), with the normal distribution's tail from Abramowitz and Stegun's formula 26.2.17.
// Its error, under 7.5e-8, is that of rounding Phi to float32.
class Gelu {
 public:
  INLINE explicit Gelu(const Bundle& x)
      : x_(x), size_(EACH((Vector)((Integers)x[i] & 0x7fffffff))) {
    const Bundle t = EACH(1 / (1 + 0.2316419f * size_[i]));
    bell_ = power_of_two(EACH(x[i] * x[i] * (-0.5f * kLog2E)));
    const Bundle series =
        polynomial(t, kPeak * 1.330274429f, kPeak * -1.821255978f, kPeak * 1.781477937f,
                   kPeak * -0.356563782f, kPeak * 0.319381530f);
    tail_ = EACH(series[i] * t[i] * bell_[i]);
  }

  INLINE Bundle value() const { return EACH(maximum(Vector{}, x_[i]) - size_[i] * tail_[i]); }
  INLINE Bundle slope() const {
    return EACH((x_[i] < 0 ? tail_[i] : 1 - tail_[i]) + kPeak * x_[i] * bell_[i]);
  }

 private:
  static constexpr float kPeak = 0.3989422804f;
  Bundle x_, size_, bell_, tail_;
};

INLINE Bundle sigmoid(const Bundle& x) {
  const Bundle small = power_of_two(EACH((Vector)((Integers)x[i] | 0x80000000) * kLog2E));
  return EACH((x[i] < 0 ? small[i] : splat(1)) / (1 + small[i]));
}
