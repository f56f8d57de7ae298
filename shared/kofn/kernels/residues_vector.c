/* residues.c once more, for this processor's vector instructions. */

#include "matrix.h"

#if defined(__x86_64__) || defined(__aarch64__)
#define WITH_VECTOR_INSTRUCTIONS
#include "residues.c"
#endif
