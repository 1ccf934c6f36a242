/* Windows from several texts in given shares, whatever the texts' sizes. */
#pragma once

#include "text/windows.h"

/* A positive weight for each text; none when not given. Borrowed. */
typedef struct {
    const double *items;
    int64_t count;
} nw_shares;

/* As nw_windows_read, for a request with a count, and a share for each of the corpus's paths. Each path is
 * read as a text of its own. The texts take turns, so every run of windows has the shares as nearly as it
 * can, and so do those that are held out. `texts` is always set. */
nw_status nw_windows_read_in_shares(const nw_tokenizer *tokenizer, const nw_corpus *corpus,
                                    const nw_window_request *request, nw_shares shares, nw_windows *windows);
