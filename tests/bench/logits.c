/* Usage: logits MODEL f32|int8 STEP ID...
 * Gives the tokens to generate's predictor, STEP at a time, and writes the logits after each step to stdout
 * as raw f32. */
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "model/decode.h"

static nw_status write_logits(nw_predictor *predictor, int64_t vocabulary, int64_t step, int64_t count,
                              char **words, nw_pool *pool)
{
    int32_t *ids = NW_NEW(pool, int32_t, count);
    float *logits = NW_NEW(pool, float, vocabulary);
    NW_TRY(nw_pool_status(pool));
    for (int64_t at = 0; at < count; at++)
        ids[at] = (int32_t)strtol(words[at], NULL, 10);
    for (int64_t first = 0; first < count; first += step) {
        NW_TRY(nw_predictor_append(predictor, ids + first, nw_min(step, count - first), logits));
        if (fwrite(logits, sizeof *logits, (size_t)vocabulary, stdout) != (size_t)vocabulary)
            return nw_fail(NW_FAILED, "cannot write the logits");
    }
    return NW_OK;
}

int main(int count, char **words)
{
    enum { FIRST_ID = 4 };
    const int64_t step = count > FIRST_ID ? strtoll(words[3], NULL, 10) : 0, tokens = count - FIRST_ID;
    nw_model model = {0};
    nw_predictor *predictor = NULL;
    nw_status status = step > 0 ? nw_model_open(words[1], &model)
                                : nw_fail(NW_BAD_INPUT, "usage: logits MODEL f32|int8 STEP ID...");
    if (step > 0 && status == NW_OK)
        status = nw_predictor_create(&model, tokens, strcmp(words[2], "int8") == 0 ? NW_ROUNDED : NW_EXACT,
                                     &predictor);
    if (predictor)
        status =
            write_logits(predictor, model.config.vocabulary, step, tokens, words + FIRST_ID, &model.pool);
    if (status != NW_OK)
        nw_log_error(nw_message());
    nw_predictor_free(predictor);
    nw_model_close(&model);
    return (int)status;
}
