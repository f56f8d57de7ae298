/* Runs the NEON variant on the products that test_neon.py sends to standard input, and writes each Y.
 *
 * It makes its own system calls, so that no C library for aarch64 has to be built or installed.
 */

#include <stdint.h>

#include "multiply.c"

enum { READ = 63, WRITE = 64, EXIT = 93 };
enum { VALUES, INDICES, POINTERS, X, Y, ARRAYS };

/* What precedes the arrays of a product. */
struct header {
    int64_t types[3], is_csc, lines, width, bytes[ARRAYS];
};

static double arrays[ARRAYS][1 << 20];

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
        for (int i = 0; i < ARRAYS; i++) transfer(READ, arrays[i], h.bytes[i]);
        const struct matrix A = {
            arrays[VALUES], arrays[INDICES], arrays[POINTERS], h.types[0], h.types[1], h.types[2],
        };
        kofn_neon(&A, h.is_csc, 0, h.lines, arrays[X], arrays[Y], h.width);
        transfer(WRITE, arrays[Y], h.bytes[Y]);
    }
}
