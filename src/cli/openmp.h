/* The program's settings for the OpenMP runtime. Not for the library, whose caller owns that runtime. */
#pragma once

/* Call before any use of OpenMP. */
void nw_openmp_configure(void);
