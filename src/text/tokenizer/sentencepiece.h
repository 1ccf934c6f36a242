/* The scores in SentencePiece's tokenizer.model. */
#pragma once

#include "text/tokenizer/outline.h"

/* Sets scores[id] for each piece of `file`, which may be any bytes, up to `count`. False, with some of them
 * set, unless it is a BPE model that has all the tokenizer's plain tokens under the same ids. */
bool nw_sentencepiece_scores(nw_text file, const nw_tokenizer *tokenizer, int64_t count, float *scores);
