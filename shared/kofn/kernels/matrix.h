/* A compressed sparse matrix, with its values and indices in the types in which they are stored. */

#pragma once

#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* native.py lists these types in the same order. R2 and R4 are residues modulo two and four primes. */
enum type { U1, I1, U2, I2, F2, F4, U4, I4, F8, I8, R2, R4 };

/* A "line" is a row of a CSR matrix or a column of a CSC one. */
struct matrix {
    const void *values, *indices, *pointers;
    int32_t value_type, index_type, pointer_type;
};

/* A finite half-precision number. Its bits are moved into a double's, whose exponent is then corrected. */
INLINE double from_half(uint64_t half) {
    union { uint64_t bits; double value; } wide = {(half & 0x8000) << 48 | (half & 0x7fff) << 42};
    return wide.value * 0x1p1008;
}

/* Where `type` is a constant, these two compile to a single load. */
INLINE double value_at(const void *values, int type, int64_t k) {
    switch (type) {
    case U1: return ((const uint8_t *)values)[k];
    case I1: return ((const int8_t *)values)[k];
    case U2: return ((const uint16_t *)values)[k];
    case I2: return ((const int16_t *)values)[k];
    case F2: return from_half(((const uint16_t *)values)[k]);
    case F4: return ((const float *)values)[k];
    case U4: return ((const uint32_t *)values)[k];
    case I4: return ((const int32_t *)values)[k];
    default: return ((const double *)values)[k];
    }
}

INLINE int64_t index_at(const void *indices, int type, int64_t k) {
    switch (type) {
    case U2: return ((const uint16_t *)indices)[k];
    case I4: return ((const uint32_t *)indices)[k]; /* None is negative. */
    default: return ((const int64_t *)indices)[k];
    }
}

INLINE int64_t line_start(const struct matrix *A, int64_t line) {
    return index_at(A->pointers, A->pointer_type == I4 ? I4 : I8, line);
}
