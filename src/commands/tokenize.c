#include "commands/commands.h"
#include "sweep/ids.h"

nw_status nw_tokenize(const nw_job *job, nw_tokens *tokens)
{
    nw_tokenizer *tokenizer;
    NW_TRY(nw_load_tokenizer(job->model, &tokenizer));
    nw_corpus corpus = {job->eval.text.items, job->eval.text.count, job->sweep.text_key, job->sweep.encoding,
                        NULL};
    nw_status status = nw_corpus_tokenize(tokenizer, &corpus, tokens);
    nw_tokenizer_free(tokenizer);
    return status;
}
