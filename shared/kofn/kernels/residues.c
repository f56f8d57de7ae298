/* Exact arithmetic modulo four primes of 29 bits, one in each lane of a vector.
 *
 * A number is four residues. With `primes` = 2, its lanes hold two numbers modulo the first two primes
 * instead, and a matrix stores its entries as R2: one such pair, which multiplies both.
 *
 * Residues that come in must be below 2^29, and those that go out are below their primes. Nothing here checks
 * an index or a size: residues.py does. That file also does all this in numpy, with the same results.
 */

#include "matrix.h"

#pragma GCC diagnostic ignored "-Wpsabi" /* No vector is passed to a function that is not inlined. */

typedef uint32_t number __attribute__((vector_size(16), aligned(4), may_alias));
typedef uint64_t two_pairs __attribute__((vector_size(16)));
typedef uint64_t pair __attribute__((aligned(4), may_alias));
typedef int32_t integers __attribute__((vector_size(16)));
typedef uint64_t sums __attribute__((vector_size(32)));
typedef double doubles __attribute__((vector_size(32)));

/* ---- All that differs between processors: 32 bits times 32, in each lane.
 *
 * A `factor` is a number as that instruction wants it. `low` takes the low 32 bits of each sum. ---- */

#if defined(WITH_VECTOR_INSTRUCTIONS) && defined(__x86_64__)
#include <immintrin.h>

#define FAST INLINE __attribute__((target("avx2")))
#define ENTRY(name) __attribute__((target("avx2"))) void kofn_avx2_##name

typedef sums factor;

FAST factor as_factor(number n) { return (factor)_mm256_cvtepu32_epi64((__m128i)n); }
FAST factor low(sums s) { return s; }
FAST sums times(factor a, factor b) { return (sums)_mm256_mul_epu32((__m256i)a, (__m256i)b); }
FAST number as_number(factor f) {
    const __m256i evens = _mm256_setr_epi32(0, 2, 4, 6, 0, 2, 4, 6);
    return (number)_mm256_castsi256_si128(_mm256_permutevar8x32_epi32((__m256i)f, evens));
}
#else
#define FAST INLINE

typedef number factor;

FAST factor as_factor(number n) { return n; }
FAST factor low(sums s) { return __builtin_convertvector(s, number); }
FAST number as_number(factor f) { return f; }

#ifdef WITH_VECTOR_INSTRUCTIONS
#include <arm_neon.h>

#define ENTRY(name) void kofn_neon_##name

FAST sums times(factor a, factor b) {
    const uint32x4_t x = (uint32x4_t)a, y = (uint32x4_t)b;
    const union { uint64x2_t halves[2]; sums whole; } product = {
        {vmull_u32(vget_low_u32(x), vget_low_u32(y)), vmull_high_u32(x, y)}};
    return product.whole;
}
#else
#define ENTRY(name) void kofn_portable_##name

FAST sums times(factor a, factor b) {
    return (sums){(uint64_t)a[0] * b[0], (uint64_t)a[1] * b[1], (uint64_t)a[2] * b[2], (uint64_t)a[3] * b[3]};
}
#endif
#endif

/* ---- Reducing. Each prime is 2^29 - c for a small c, so 2^29 is c modulo that prime. ---- */

enum { BITS = 29, MOST_TERMS = 48 }; /* So many products fit a 64-bit sum that has been folded. */

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

FAST number moduli(int64_t primes) {
    return (1u << BITS) - (primes == 2 ? (number){3, 33, 3, 33} : (number){3, 33, 43, 63});
}

/* The same sums modulo p, in 42 bits. */
FAST sums fold(sums s, number p) { return (s & 0xffffffff) + times(low(s >> 32), as_factor(-8 * p)); }

/* The same, for sums below 2^51, in less than 1.25 * 2^29. */
FAST factor shorten(sums s, number p) { return low(s - times(low(s >> BITS), as_factor(p))); }

FAST number reduce(sums s, number p) {
    const number n = as_number(shorten(fold(s, p), p));
    return n - (p & (number)((integers)n >= (integers)p));
}

FAST sums as_sums(number n) { return __builtin_convertvector(n, sums); }

/* A stored value: residues, or an integer of magnitude at most 2^48. */
FAST factor factor_at(const void *values, int type, int64_t k, number p) {
    switch (type) {
    case R4: return as_factor(((const number *)values)[k]);
    case R2: return as_factor((number)((two_pairs){0} + ((const pair *)values)[k]));
    case U1: return low((sums){0} + ((const uint8_t *)values)[k]);
    case U2: return low((sums){0} + ((const uint16_t *)values)[k]);
    default: {
        const int64_t value = type == I8 ? ((const int64_t *)values)[k] : (int64_t)value_at(values, type, k);
        return shorten((as_sums(p) << 20) + (uint64_t)value, p); /* The multiple of p makes it positive. */
    }
    }
}

/* ---- A sparse matrix times a batch. X and Y are stored by rows, with `width` numbers in each. ---- */

enum { AHEAD = 24, WIDEST_PANEL = 8 };

/* One row times `count` neighbouring vectors. `last` is the last entry that may be read. */
FAST void row_times_panel(struct matrix A, int count, int64_t k, int64_t end, int64_t last, const number *x,
                          number *y, int64_t width, number p) {
    sums s[WIDEST_PANEL];
    EACH(i, count) s[i] = (sums){0};
    for (;;) {
        for (const int64_t until = MIN(end, k + MOST_TERMS); k < until; k++) {
            const factor value = factor_at(A.values, A.value_type, k, p);
            const number *row = x + width * index_at(A.indices, A.index_type, k);
            if (A.index_type != U2) { /* Then X may be larger than the cache. */
                const number *later = x + width * index_at(A.indices, A.index_type, MIN(k + AHEAD, last));
                EACH(i, count) if (i % 4 == 0) __builtin_prefetch(later + i);
            }
            EACH(i, count) s[i] += times(value, as_factor(row[i]));
        }
        if (k == end) break;
        EACH(i, count) s[i] = fold(s[i], p);
    }
    EACH(i, count) y[i] = reduce(s[i], p);
}

FAST void csr_times(struct matrix A, int64_t rows, const number *x, number *y, int64_t width, number p) {
    const int64_t last = line_start(&A, rows) - 1;
    for (int64_t row = 0, start = line_start(&A, 0), end; row < rows; row++, start = end, y += width) {
        int64_t done = 0;
        end = line_start(&A, row + 1);
#define PANELS(N)                                                                                           \
    for (; done + N <= width; done += N)                                                                    \
        row_times_panel(A, N, start, end, last, x + done, y + done, width, p);
        PANELS(8) PANELS(4) PANELS(2) PANELS(1)
    }
}

/* Writes Y = AX for a CSR matrix. */
ENTRY(csr)(const void *values, const void *indices, const void *pointers, int64_t value_type,
           int64_t index_type, int64_t pointer_type, int64_t rows, const number *x, number *y, int64_t width,
           int64_t primes) {
    const number p = moduli(primes);
    /* With one vector, telling the types apart for each term would take as long as the term. */
#define CASE(V, I)                                                                                          \
    if (width == 1 && value_type == V && index_type == I) {                                                 \
        csr_times((struct matrix){values, indices, pointers, V, I, pointer_type}, rows, x, y, 1, p);        \
        return;                                                                                             \
    }
#define CASES(V) CASE(V, U2) CASE(V, I4)
    CASES(U1) CASES(U2) CASES(I8) CASES(R4)
#undef CASE
    const struct matrix A = {values, indices, pointers, value_type, index_type, pointer_type};
    csr_times(A, rows, x, y, width, p);
}

/* Adds AX to Y for a CSC matrix. Only encoding needs this, so every term is reduced at once. */
ENTRY(csc)(const void *values, const void *indices, const void *pointers, int64_t value_type,
           int64_t index_type, int64_t pointer_type, int64_t columns, const number *x, number *y,
           int64_t width, int64_t primes) {
    const struct matrix A = {values, indices, pointers, value_type, index_type, pointer_type};
    const number p = moduli(primes);
    for (int64_t column = 0, k = line_start(&A, 0); column < columns; column++, x += width)
        for (const int64_t end = line_start(&A, column + 1); k < end; k++) {
            const factor value = factor_at(values, value_type, k, p);
            number *row = y + width * index_at(indices, index_type, k);
            for (int64_t i = 0; i < width; i++)
                row[i] = reduce(as_sums(row[i]) + times(value, as_factor(x[i])), p);
        }
}

/* ---- A dense matrix times a batch, in tiles of X that stay in the cache. ---- */

enum { TILE_ROWS = 3, TILE_PANEL = 4, TILE_WIDTH = 64, TILE_TERMS = 20 * MOST_TERMS };

struct dense {
    const void *values;
    int64_t row_step, column_step;
};

/* Add `terms` terms to `rows` x `count` entries of Y, from the entry `first` of A on. */
FAST void add_tile(struct dense A, int type, int rows, int count, int64_t first, int64_t terms,
                   const number *x, number *y, int64_t width, number p) {
    sums s[TILE_ROWS][TILE_PANEL];
    EACH(r, rows) EACH(i, count) s[r][i] = as_sums(y[r * width + i]);
    for (int64_t k = 0;;) {
        for (const int64_t until = MIN(terms, k + MOST_TERMS); k < until; k++) {
            factor values[TILE_ROWS];
            EACH(r, rows) values[r] = factor_at(A.values, type, first + r * A.row_step, p);
            EACH(i, count) EACH(r, rows) s[r][i] += times(values[r], as_factor(x[i]));
            first += A.column_step, x += width;
        }
        if (k == terms) break;
        EACH(r, rows) EACH(i, count) s[r][i] = fold(s[r][i], p);
    }
    EACH(r, rows) EACH(i, count) y[r * width + i] = reduce(s[r][i], p);
}

FAST void dense_times(struct dense A, int type, int64_t rows, int64_t columns, const number *x, number *y,
                      int64_t width, number p) {
    /* Where the terms of a row lie far apart, each takes a cache line of its own. */
    const int64_t most = A.column_step <= TILE_PANEL ? TILE_TERMS : MOST_TERMS;
    for (int64_t left = 0; left < width; left += TILE_WIDTH)
        for (int64_t top = 0; top < columns; top += most) {
            const int64_t right = MIN(width, left + TILE_WIDTH), terms = MIN(most, columns - top);
            int64_t row = 0, i;
#define TILES(R, N)                                                                                         \
    for (; i + N <= right; i += N)                                                                          \
        add_tile(A, type, R, N, row * A.row_step + top * A.column_step, terms, x + top * width + i,         \
                 y + row * width + i, width, p);
#define ROWS(R) for (; row + R <= rows; row += R) { i = left; TILES(R, 4) TILES(R, 3) TILES(R, 1) }
            ROWS(3) ROWS(1)
        }
}

/* Adds AX to Y, where A's entry (i, j) is the value at i * row_step + j * column_step, of type R2 or R4. */
ENTRY(dense)(const void *values, int64_t type, int64_t row_step, int64_t column_step, int64_t rows,
             int64_t columns, const number *x, number *y, int64_t width, int64_t primes) {
    const struct dense A = {values, row_step, column_step};
    if (type == R2) dense_times(A, R2, rows, columns, x, y, width, moduli(primes));
    else dense_times(A, R4, rows, columns, x, y, width, moduli(primes));
}

/* ---- Coding and masking. ---- */

/* Adds `multiplier` times each value to `total`, of type R2 or R4: at `places`, or else one after another. */
ENTRY(add_multiple)(void *total, int64_t total_type, const int64_t *places, const void *values,
                    int64_t value_type, int64_t count, const number *multiplier, int64_t primes) {
    const number p = moduli(primes);
    const factor by = as_factor(*multiplier);
    int64_t k = 0;
    if (!places && value_type == total_type) { /* A mask. Two neighbouring pairs are taken as one number. */
        const int64_t each = total_type == R2 ? 2 : 1, numbers = count / each;
        number *sum = total;
        for (int64_t n = 0; n < numbers; n++)
            sum[n] = reduce(as_sums(sum[n]) + times(by, factor_at(values, R4, n, p)), p);
        k = numbers * each;
    }
    for (; k < count; k++) {
        const int64_t at = places ? places[k] : k;
        const sums term = times(by, factor_at(values, value_type, k, p));
        if (total_type == R2) {
            const number before = (number)(two_pairs){((pair *)total)[at], 0};
            ((pair *)total)[at] = ((two_pairs)reduce(term + as_sums(before), p))[0];
        } else {
            ((number *)total)[at] = reduce(term + as_sums(((number *)total)[at]), p);
        }
    }
}

/* ---- From doubles to residues, and back.
 *
 * A value is a row of signed digits of `bits` bits, the least significant first. A row of `width` values
 * is stored as `count` rows of `width` numbers, each with one digit or, with two primes, with two. ---- */

enum { MOST_DIGITS = 32 };

#define NEAREST(value) (((value) + 0x1.8p52) - 0x1.8p52) /* The nearest integer, for a value below 2^51. */

INLINE double power_of_two(int64_t exponent) {
    const union { uint64_t bits; double value; } power = {(uint64_t)(exponent + 1023) << 52};
    return power.value;
}

/* ldexp. Where 2^exponent is no double, it is applied in two halves, of which only the second can round. */
INLINE double shifted(double value, int64_t exponent) {
    if (__builtin_expect(-1000 < exponent && exponent < 1000, 1)) return value * power_of_two(exponent);
    exponent = MAX(-2000, MIN(2000, exponent));
    return value * power_of_two(exponent / 2) * power_of_two(exponent - exponent / 2);
}

/* Take the digit that counts 2^place from `rest`, and give its residues. Only the rounding is inexact. */
FAST number take_digit(double *rest, int64_t place, number p) {
    const doubles primes = __builtin_convertvector((integers)p, doubles);
    const double digit = *rest * power_of_two(-place), high = NEAREST(digit * 0x1p-29);
    const double last = NEAREST(digit - high * 0x1p29);
    *rest -= (high * 0x1p29 + last) * power_of_two(place);
    const doubles small = high * (0x1p29 - primes) + last;
    const integers near = __builtin_convertvector(small - NEAREST(small * 0x1p-29) * primes, integers);
    return (number)near + (p & (number)(near >> 31));
}

FAST void split_rows(const double *x, int64_t rows, int64_t width, const int32_t *exponents, int64_t count,
                     int64_t bits, number *out, int64_t primes) {
    const number p = moduli(primes);
    for (int64_t row = 0; row < rows; row++, x += width, out += count * width)
        for (int64_t i = 0; i < width; i++) {
            double rest = shifted(x[i], -(int64_t)exponents[i]);
            for (int64_t n = count - 1; n >= 0; n--) {
                if (primes == 2) {
                    const number upper = take_digit(&rest, (2 * n + 1) * bits, p);
                    const number lower = take_digit(&rest, 2 * n * bits, p);
                    out[n * width + i] = (number){lower[0], lower[1], upper[0], upper[1]};
                } else {
                    out[n * width + i] = take_digit(&rest, n * bits, p);
                }
            }
        }
}

/* Divides each column of x by 2 to the power of its exponent, rounds it, and writes its digits. */
ENTRY(split)(const double *x, int64_t rows, int64_t width, const int32_t *exponents, int64_t count,
             int64_t bits, number *out, int64_t primes) {
    if (primes == 4 && count == 1) split_rows(x, rows, width, exponents, 1, bits, out, 4);
    else split_rows(x, rows, width, exponents, count, bits, out, primes);
}

typedef __int128 wide;
typedef unsigned __int128 wrapping;

/* The Chinese remainder theorem's constants: the product M of the primes, M / p and its inverse modulo p. */
struct remainders {
    wrapping product, cofactors[4];
    number inverses;
};

FAST struct remainders remainders_of(int primes) {
    const number p = moduli(primes);
    struct remainders r = {1, {1, 1, 1, 1}, {1, 1, 1, 1}};
    number base = {1, 1, 1, 1};
    for (int j = 0; j < primes; j++) {
        r.product *= p[j];
        for (int i = 0; i < 4; i++)
            if (p[i] != p[j]) r.cofactors[i] *= p[j], base[i] = (uint64_t)base[i] * p[j] % p[i];
    }
    for (int bit = 0; bit < BITS; bit++) { /* By Fermat, the inverse is the power p - 2. */
        const number chosen = -((p - 2) >> bit & 1);
        r.inverses = reduce(times(as_factor(r.inverses), as_factor((base & chosen) | (1 & ~chosen))), p);
        base = reduce(times(as_factor(base), as_factor(base)), p);
    }
    return r;
}

/* The integer that so many lanes stand for, which must lie well within M / 2 of 0.
 * It is the sum of `weights` times the cofactors, less M for each time that this wraps around. */
FAST wide integer_of(const struct remainders *r, number weights, int first, int primes) {
    wrapping total = 0;
    uint32_t wraps = 1u << (BITS - 1);
    EACH(i, primes) total += weights[first + i] * r->cofactors[i], wraps += weights[first + i];
    return (wide)(total - (wraps >> BITS) * r->product);
}

/* The nearest double to the sum of the products of the digits, times 2^exponent. */
INLINE double joined(wide *products, int64_t count, int64_t bits, int64_t exponent) {
    /* The sum may cancel, so the carries come first. Then all but the last are digits, and not negative. */
    for (int64_t d = 1; d < count; d++) {
        products[d] += products[d - 1] >> bits;
        products[d - 1] &= ((wide)1 << bits) - 1;
    }
    int64_t left = count - 1;
    wide top = products[left];
    while (left > 0 && (top ^ top >> 127) >> 56 == 0)
        top = (wide)((wrapping)top << bits) + products[--left];
    /* What is cut off sets the lowest bit that is kept, so that the conversion rounds as the whole would. */
    const uint64_t excess = (uint64_t)((top ^ top >> 127) >> 62);
    if (count == 1 && excess >= 4) { /* The usual case: two parts of 53 bits hold it. */
        const int64_t rest = (int64_t)top & ((1ll << 62) - 1);
        const int64_t kept = (rest | ((rest & 511) + 511)) & ~511ll;
        return shifted((double)(int64_t)(top >> 62) * 0x1p62 + (double)kept, exponent);
    }
    const int cut = 63 - __builtin_clzll(2 * excess + 1);
    int64_t is_inexact = ((uint64_t)top & ((1ull << cut) - 1)) != 0;
    for (int64_t d = 0; d < left; d++) is_inexact |= products[d] != 0;
    return shifted((double)((int64_t)(top >> cut) | is_inexact), exponent + left * bits + cut);
}

FAST void join_rows(const number *y, int64_t rows, int64_t width, const int32_t *row_exponents,
                    const int32_t *exponents, int64_t count, int64_t bits, double *out, int primes) {
    const number p = moduli(primes);
    const struct remainders r = remainders_of(primes);
    const int each = 4 / primes;
    for (int64_t row = 0; row < rows; row++, y += count * width, out += width)
        for (int64_t i = 0; i < width; i++) {
            wide products[MOST_DIGITS];
            int64_t n = 0;
            do {
                const number weights = reduce(times(as_factor(y[n * width + i]), as_factor(r.inverses)), p);
                EACH(half, each) products[each * n + half] = integer_of(&r, weights, half * primes, primes);
            } while (++n < count);
            out[i] = joined(products, each * count, bits, (int64_t)row_exponents[row] + exponents[i]);
        }
}

/* Joins the products of the digits, and multiplies by 2 to the powers of each row and column. */
ENTRY(join)(const number *y, int64_t rows, int64_t width, const int32_t *row_exponents,
            const int32_t *exponents, int64_t count, int64_t bits, double *out, int64_t primes) {
    if (primes == 2) join_rows(y, rows, width, row_exponents, exponents, count, bits, out, 2);
    else if (count == 1) join_rows(y, rows, width, row_exponents, exponents, 1, bits, out, 4);
    else join_rows(y, rows, width, row_exponents, exponents, count, bits, out, 4);
}
