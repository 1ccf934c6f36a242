/* Rounds an input to 8 bits, in runs that each have a scale. A very large input coarsens only its own run. */
#include "base/numbers.h"
#include "kernels/matvec/arrangements.h"

_Static_assert((int)NW_STEP_INPUTS == (int)NW_RUN, "a step of the byte-coded arrangement reads one run");

/* Works on the floats' bits, which vectorizes, and is defined for those that are not finite. */
float nw_round_run(const float *restrict values, int8_t *restrict codes)
{
    int32_t bits[NW_RUN], most = 0;
    memcpy(bits, values, sizeof bits);
    for (int j = 0; j < NW_RUN; j++)
        most = (bits[j] & INT32_MAX) > most ? bits[j] & INT32_MAX : most;
    float largest, shifted[NW_RUN];
    memcpy(&largest, &most, sizeof largest);
    const float inverse = largest > 1e-36F ? 127 / largest : 0;
    for (int j = 0; j < NW_RUN; j++)
        shifted[j] = values[j] * inverse + 0x1.8p23F; /* leaves the nearest integer in the low bits */
    memcpy(bits, shifted, sizeof bits);
    for (int j = 0; j < NW_RUN; j++)
        codes[j] = (int8_t)bits[j];
    return largest / 127;
}

static int32_t half_total(const int8_t *codes)
{
    int32_t total = 0;
    for (int j = 0; j < NW_RUN / 2; j++)
        total += codes[j];
    return total;
}

void nw_round_for_blocks(const nw_packed *matrix, const float *x, float *prepared)
{
    const nw_blocks *blocks = &matrix->blocks;
    nw_rounded_run *run = (nw_rounded_run *)prepared;
    for (int64_t first = 0; first < matrix->tensor.layout.columns; first += NW_RUN, run++) {
        run->scale = nw_round_run(x + first, run->codes);
        int32_t totals[2] = {half_total(run->codes), half_total(run->codes + NW_RUN / 2)};
        if (blocks->group == NW_RUN)
            totals[0] += totals[1];
        for (int group = 0; group < 2; group++) {
            run->starts[group] = -blocks->bias * totals[group];
            run->totals[group] = run->scale * (float)totals[group];
        }
    }
}

/* A run is a step's subvectors, padded like the centroids, and with every scale but the rows' applied. */
void nw_round_for_byte_coded(const nw_packed *matrix, const float *x, float *prepared)
{
    const nw_coded *coded = &matrix->coded;
    const int64_t columns = matrix->tensor.layout.columns, dim = matrix->tensor.layout.dim;
    const float *scales = matrix->tensor.column_scales;
    nw_rounded_run *run = (nw_rounded_run *)prepared;
    for (int64_t step = 0, first = 0; step < coded->steps; step++, run++) {
        float values[NW_RUN] = {0};
        for (float *to = values; to < values + NW_RUN; to += NW_ENTRY_WIDTH, first += dim)
            if (first + NW_ENTRY_WIDTH <= columns) /* of a fixed length: the units past `dim` are zero */
                for (int j = 0; j < NW_ENTRY_WIDTH; j++)
                    to[j] = x[first + j] * scales[first + j] * coded->units[j];
            else
                for (int64_t j = 0; j < nw_min(dim, columns - first); j++)
                    to[j] = x[first + j] * scales[first + j] * coded->units[j];
        run->scale = nw_round_run(values, run->codes);
        run->starts[0] = -coded->bias * (half_total(run->codes) + half_total(run->codes + NW_RUN / 2));
        /* A batch's kernel reads two tails as one quad. For one token, the copy meets a centroid's padding.
         */
        for (int8_t *pair = run->codes; dim <= NW_PAIRED_TAILS_DIM && pair < run->codes + NW_RUN;
             pair += (ptrdiff_t)2 * NW_ENTRY_WIDTH)
            memcpy(pair + NW_PAIRED_TAILS_DIM, pair + NW_ENTRY_WIDTH + NW_ENTRY_WIDTH / 2,
                   NW_ENTRY_WIDTH - NW_PAIRED_TAILS_DIM);
    }
}
