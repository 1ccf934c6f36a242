#include "encoding/small_floats.h"

#include <math.h>
#include <pthread.h>

const float nw_e2m1_values[16] = {0, 0.5F, 1, 1.5F, 2, 3, 4, 6, -0.0F, -0.5F, -1, -1.5F, -2, -3, -4, -6};

static float value_of_code[256];

/* A code has a sign, four bits of exponent with bias 7, and three of mantissa. */
static void tabulate_codes(void)
{
    for (int code = 0; code < 128; code++) {
        const int exponent = code >> 3, mantissa = code & 7;
        const float value =
            exponent ? ldexpf((float)(8 + mantissa), exponent - 10) : ldexpf((float)mantissa, -9);
        value_of_code[code] = nw_is_e4m3_nan((uint8_t)code) ? NAN : value;
        value_of_code[code + 128] = -value_of_code[code];
    }
}

const float *nw_e4m3_values(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, tabulate_codes);
    return value_of_code;
}
