/* Calls the NEON functions that test_neon.py names on standard input, and writes their arrays back.
 *
 * It makes its own system calls, so that no C library for aarch64 has to be built or installed.
 */

#include <stdint.h>

#include "multiply.c"

enum { READ = 63, WRITE = 64, EXIT = 93 };
enum { ARGUMENTS = 11 };

/* What precedes the arrays of a call. An argument is an integer, or an array of so many bytes. */
struct header {
    int64_t function, unused;
    struct { int64_t is_array, value; } arguments[ARGUMENTS];
};

static double arrays[ARGUMENTS][1 << 20];

static void doubles(const void *values, const void *indices, const void *pointers, int64_t value_type,
                    int64_t index_type, int64_t pointer_type, int64_t is_csc, int64_t lines, const double *x,
                    double *y, int64_t width) {
    const struct matrix A = {values, indices, pointers, value_type, index_type, pointer_type};
    kofn_neon(&A, is_csc, 0, lines, x, y, width);
}

typedef void function(int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t);

function kofn_neon_csr, kofn_neon_csc, kofn_neon_dense, kofn_neon_add_multiple, kofn_neon_split, kofn_neon_join;

static function *const functions[] = {
    (function *)doubles, kofn_neon_csr, kofn_neon_csc, kofn_neon_dense, kofn_neon_add_multiple, kofn_neon_split,
    kofn_neon_join,
};

static int64_t system_call(int64_t number, int64_t first, void *second, int64_t third) {
    register int64_t x8 __asm__("x8") = number, x0 __asm__("x0") = first, x2 __asm__("x2") = third;
    register void *x1 __asm__("x1") = second;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
    return x0;
}

/* Reads or writes all of the bytes. The program ends when its input does. */
static void transfer(int call, void *data, int64_t bytes) {
    for (int64_t done = 0, step; done < bytes; done += step) {
        step = system_call(call, call == WRITE, (char *)data + done, bytes - done);
        if (step <= 0) system_call(EXIT, step < 0, 0, 0);
    }
}

void _start(void) {
    for (struct header h;;) {
        transfer(READ, &h, sizeof h);
        int64_t a[ARGUMENTS];
        for (int i = 0; i < ARGUMENTS; i++) {
            a[i] = h.arguments[i].is_array ? (int64_t)arrays[i] : h.arguments[i].value;
            if (h.arguments[i].is_array) transfer(READ, arrays[i], h.arguments[i].value);
        }
        functions[h.function](a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10]);
        for (int i = 0; i < ARGUMENTS; i++)
            if (h.arguments[i].is_array) transfer(WRITE, arrays[i], h.arguments[i].value);
    }
}
