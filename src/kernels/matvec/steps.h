/* What a vector tier needs to define its steps for loops.h. */
#pragma once

#include <immintrin.h>

#include "kernels/matvec/forms.h"

/* Callers pass constants for types and widths, so that each use compiles to a loop of its own. */
#ifdef __SANITIZE_ADDRESS__ /* where so many copies are slow to compile */
#define SPECIALIZED static inline
#else
#define SPECIALIZED static inline __attribute__((always_inline))
#endif
