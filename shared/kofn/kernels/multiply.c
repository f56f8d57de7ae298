/* A compressed sparse matrix times a dense one, on the values and indices as they are stored.
 *
 * X and Y are doubles, stored by rows, with one vector in each of `width` columns. Every entry of Y adds
 * its terms one by one in stored order, as scipy does, so the two give the same bits. The vector
 * instructions work across the vectors of a batch, never along a sum.
 *
 * Nothing here checks an index: compressed.py does that once, when a matrix is loaded.
 */

#include "matrix.h"

#define EACH_VALUE_TYPE(DO) DO(U1) DO(I1) DO(U2) DO(I2) DO(F2) DO(F4) DO(U4) DO(I4) DO(F8)
#define EACH_INDEX_TYPE(DO) DO(U2) DO(I4) DO(I8)

/* ---- One vector. Memory and the latency of a sum are the bounds, so this is scalar code. ---- */

enum { INTERLEAVED = 2, LONG_ROW = 64 };

#define TERM(k) (value_at(A.values, value_type, k) * x[index_at(A.indices, index_type, k)])

/* y = Ax for CSR. An addition must wait for the one before it, so long rows are summed two at a time. */
INLINE void csr_vector(struct matrix A, int value_type, int index_type, int64_t row, int64_t stop,
                       const double *restrict x, double *restrict y) {
    const int are_long = line_start(&A, stop) - line_start(&A, row) >= LONG_ROW * (stop - row);
    for (; are_long && row + INTERLEAVED <= stop; row += INTERLEAVED) {
        int64_t start[INTERLEAVED + 1], common = INT64_MAX;
        double sum[INTERLEAVED] = {0};
        for (int i = 0; i <= INTERLEAVED; i++) start[i] = line_start(&A, row + i);
        for (int i = 0; i < INTERLEAVED; i++) common = MIN(common, start[i + 1] - start[i]);
        for (int64_t k = 0; k < common; k++)
            for (int i = 0; i < INTERLEAVED; i++) sum[i] += TERM(start[i] + k);
        for (int i = 0; i < INTERLEAVED; i++) {
            for (int64_t k = start[i] + common; k < start[i + 1]; k++) sum[i] += TERM(k);
            y[row + i] = sum[i];
        }
    }
    for (int64_t k = line_start(&A, row); row < stop; row++) {
        double sum = 0;
        for (const int64_t end = line_start(&A, row + 1); k < end; k++) sum += TERM(k);
        y[row] = sum;
    }
}

/* y += Ax for CSC. */
INLINE void csc_vector(struct matrix A, int value_type, int index_type, int64_t column, int64_t stop,
                       const double *restrict x, double *restrict y) {
    for (int64_t k = line_start(&A, column); column < stop; column++)
        for (const int64_t end = line_start(&A, column + 1); k < end; k++)
            y[index_at(A.indices, index_type, k)] += value_at(A.values, value_type, k) * x[column];
}

/* Each pair of stored types gets a function of its own, and a place in this table. */
typedef void vector_kernel(const struct matrix *, int, int64_t, int64_t, const double *, double *);

#define DEFINE(V, I)                                                                                        \
    static void vector_##V##_##I(const struct matrix *A, int is_csc, int64_t first, int64_t stop,           \
                                 const double *x, double *y) {                                              \
        if (is_csc) csc_vector(*A, V, I, first, stop, x, y);                                                \
        else csr_vector(*A, V, I, first, stop, x, y);                                                       \
    }
#define DEFINE_ROW(V) DEFINE(V, U2) DEFINE(V, I4) DEFINE(V, I8)
#define TABLE_ROW(V) [V] = {[U2] = vector_##V##_U2, [I4] = vector_##V##_I4, [I8] = vector_##V##_I8},

EACH_VALUE_TYPE(DEFINE_ROW)
static vector_kernel *const times_vector[][I8 + 1] = {EACH_VALUE_TYPE(TABLE_ROW)};

/* ---- A batch. Arithmetic is the bound, so a line's part of it stays in vector registers. ---- */

enum { WINDOW = 512, AHEAD = 16, MOST_REGISTERS = 10 };

typedef double two __attribute__((vector_size(16), aligned(8), may_alias));
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));

/* Some consecutive entries, widened in the first-level cache, so that the loops below need only one type. */
struct window {
    int64_t start, stop;
    double values[WINDOW];
    int64_t offsets[WINDOW + AHEAD]; /* Each index times the width. */
};

INLINE void widen(struct window *restrict w, const struct matrix *A, int64_t last, uint32_t width) {
    const int64_t start = w->start, count = w->stop - start, known = MIN(count + AHEAD, last - start);
#define CASE(T) case T: \
    for (int64_t k = 0; k < count; k++) w->values[k] = value_at(A->values, T, start + k); \
    break;
    switch (A->value_type) { EACH_VALUE_TYPE(CASE) }
#undef CASE
#define CASE(T) case T: \
    for (int64_t k = 0; k < known; k++) w->offsets[k] = index_at(A->indices, T, start + k) * width; \
    break;
    switch (A->index_type) { EACH_INDEX_TYPE(CASE) }
#undef CASE
    for (int64_t k = known; k < count + AHEAD; k++) w->offsets[k] = 0;
}

/* A panel is `span` neighbouring vectors, held in `count` registers. Where they do not fill the last
 * register, it overlaps the one before, and the lanes that they share compute the same numbers twice. */
#define LANES(V) ((int)(sizeof(V) / sizeof(double)))
#define AT(V, row, i) (*(V *)((row) + ((i) == count - 1 ? span - LANES(V) : (i) * LANES(V))))
#define EACH_REGISTER _Pragma("GCC unroll 16") for (int i = 0; i < count; i++)
#define PREFETCH(V, row) EACH_REGISTER if (i % 2 == 0 || i == count - 1) __builtin_prefetch(&AT(V, row, i))

/* Multiply one panel by the window's entries, which begin in `line`. Gives the line that the next begins in. */
#define DEFINE_PANEL(V)                                                                                     \
    INLINE int64_t panel_##V(const struct matrix *A, const struct window *w, int is_csc, int count, int span, \
                             int64_t line, int64_t stop, const double *x, double *y, int64_t width) {       \
        for (int64_t k = 0; line < stop; line++) {                                                          \
            const int64_t end = line_start(A, line + 1), until = MIN(end, w->stop) - w->start;              \
            V held[MOST_REGISTERS], sums[MOST_REGISTERS];                                                   \
            if (is_csc) {                                                                                   \
                EACH_REGISTER held[i] = AT(const V, x + line * width, i);                                   \
                for (; k < until; k++) {                                                                    \
                    double *row = y + w->offsets[k];                                                        \
                    const double value = w->values[k];                                                      \
                    PREFETCH(V, y + w->offsets[k + AHEAD]);                                                 \
                    EACH_REGISTER sums[i] = AT(V, row, i) + value * held[i];                                \
                    EACH_REGISTER AT(V, row, i) = sums[i];                                                  \
                }                                                                                           \
            } else {                                                                                        \
                const int goes_on = line_start(A, line) < w->start;                                         \
                EACH_REGISTER sums[i] = goes_on ? AT(V, y + line * width, i) : (V){0};                      \
                for (; k < until; k++) {                                                                    \
                    PREFETCH(const V, x + w->offsets[k + AHEAD]);                                           \
                    EACH_REGISTER sums[i] += w->values[k] * AT(const V, x + w->offsets[k], i);              \
                }                                                                                           \
                EACH_REGISTER AT(V, y + line * width, i) = sums[i];                                         \
            }                                                                                               \
            if (end > w->stop) break;                                                                       \
        }                                                                                                   \
        return line;                                                                                        \
    }
DEFINE_PANEL(two)
DEFINE_PANEL(four)

/* `lanes` is how many doubles a register of this processor holds. */
INLINE void times_batch(const struct matrix *A, int is_csc, int lanes, int64_t line, int64_t stop,
                        const double *x, double *y, int64_t width) {
    const int64_t last = line_start(A, stop), panels = (width - 1) / (MOST_REGISTERS * lanes) + 1;
    struct window w;
    for (w.start = line_start(A, line); line < stop; w.start = w.stop) {
        w.stop = MIN(w.start + WINDOW, last);
        widen(&w, A, last, (uint32_t)width);
        const int64_t first = line;
        for (int64_t p = 0; p < panels; p++) {
            const int64_t left = width * p / panels;
            const int span = (int)(width * (p + 1) / panels - left);
#define PANEL(V, N) panel_##V(A, &w, is_csc, N, span, first, stop, x + left, y + left, width)
#define CASE(N) case N: line = lanes == 4 ? PANEL(four, N) : PANEL(two, N); break;
            if (span < lanes) line = PANEL(two, 2);
            else switch ((span - 1) / lanes + 1) {
                CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9) CASE(10)
            }
#undef CASE
        }
    }
}

/* ---- The Gram matrix of a few columns, whose bound is the latency of its scattered additions. ---- */

enum { MOST_CHOSEN = 4096 };

/* Add what some rows of a CSR matrix give to the lower triangle of that matrix, which is stored by rows.
 * `places` has a number for each column: its place among the `chosen`, counting from 1, or else 0. */
void kofn_gram_matrix(const struct matrix *A, int64_t rows, const double *places, int64_t chosen,
                      double *restrict triangle) {
    int64_t at[MOST_CHOSEN + 1], entries[MOST_CHOSEN + 1];
    double values[MOST_CHOSEN];
    chosen = MIN(chosen, MOST_CHOSEN);
    for (int64_t row = 0; row < rows; row++) {
        int64_t count = 0;
        for (int64_t k = line_start(A, row), end = line_start(A, row + 1); k < end; k++) {
            const int64_t place = (int64_t)places[index_at(A->indices, A->index_type, k)] - 1;
            at[count] = place, entries[count] = k; /* Stored in any case, since a branch would be unpredictable. */
            count += ((uint64_t)place < (uint64_t)chosen) & (count < chosen);
        }
        for (int64_t i = 0; i < count; i++) {
            double *line = triangle + at[i] * (at[i] + 1) / 2;
            const double value = values[i] = value_at(A->values, A->value_type, entries[i]);
            for (int64_t j = 0; j <= i; j++) line[at[j]] += value * values[j];
        }
    }
}

/* ---- Entry points: one for each set of instructions. ----
 *
 * Each takes the lines from `first` up to `stop`. For CSR it writes those rows of Y = AX. For CSC it adds
 * what those columns give to all of Y.
 */

#define DEFINE_VARIANT(name, lanes)                                                                         \
    void kofn_##name(const struct matrix *A, int is_csc, int64_t first, int64_t stop, const double *x,      \
                     double *y, int64_t width) {                                                            \
        if (width == 1) times_vector[A->value_type][A->index_type](A, is_csc, first, stop, x, y);           \
        else if (is_csc) times_batch(A, 1, lanes, first, stop, x, y, width);                                \
        else times_batch(A, 0, lanes, first, stop, x, y, width);                                            \
    }

DEFINE_VARIANT(portable, 2)

#if defined(__x86_64__)
#include <cpuid.h>

__attribute__((target("avx2"))) DEFINE_VARIANT(avx2, 4)

/* The name of the fastest variant that can run here. The system must save the wide registers, too. */
const char *kofn_fastest(void) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return "portable";
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_AVX2 ? "avx2" : "portable";
}
#elif defined(__aarch64__)
/* Every such processor has NEON, whose 32 registers hold a panel of pairs of them. */
DEFINE_VARIANT(neon, 4)

const char *kofn_fastest(void) { return "neon"; }
#else
const char *kofn_fastest(void) { return "portable"; }
#endif
