/* The keys of a model's GGUF, gathered by topic. What llama.cpp cannot run as we do is refused
 * (NW_BAD_INPUT), or, if the difference is slight, noted for the user. All calls are local. */
#pragma once

#include "export/ollama/modelfile.h"
#include "model/model.h"
#include "store/gguf/writer.h"
#include "text/tokenizer/outline.h"

typedef struct {
    const nw_model *model;
    nw_gguf_header header;
    nw_names notes; /* warnings, for the caller to print or not */
    nw_chat_settings chat;

    /* While the keys are gathered, and only for a model with a source. A missing file is NULL. */
    nw_tokenizer *tokenizer;
    json_t *config, *generation_config, *tokenizer_config, *special_tokens_map, *chat_template;
    bool whole_words, appends_eos; /* what the keys so far make llama.cpp do */
} nw_gguf_metadata;

typedef struct {
    int64_t weights;
    int file_type;
    bool tries_texts; /* to find where llama.cpp tokenizes otherwise, which takes a moment */
} nw_gguf_summary;

/* A model without a source gets no tokenizer. Free the metadata whatever the status. */
nw_status nw_gguf_metadata_gather(const nw_model *model, const nw_gguf_summary *summary,
                                  nw_gguf_metadata *metadata);
void nw_gguf_metadata_free(nw_gguf_metadata *metadata);

/* For the topics' files. */

/* Both put the model's path first. The header's status keeps a failure to note. */
nw_status nw_gguf_refuse(const nw_gguf_metadata *metadata, const char *format, ...) NW_PRINTF(2);
void nw_gguf_note(nw_gguf_metadata *metadata, const char *format, ...) NW_PRINTF(2);

bool nw_gguf_strips_like_phi3(const nw_gguf_metadata *metadata);

/* Keys that start with the architecture's name. */
typedef struct {
    char text[96];
} nw_gguf_key_name;

nw_gguf_key_name nw_gguf_key(const nw_gguf_metadata *metadata, const char *ending);
void nw_gguf_put_count(nw_gguf_metadata *metadata, const char *ending, int64_t count);
void nw_gguf_put_real(nw_gguf_metadata *metadata, const char *ending, float value);

/* How an architecture weighs the chosen experts: by a softmax over them, by one over all, as keys say, or by
 * sigmoids that are scaled to a sum of 1. The second and the third have a shared expert. */
typedef enum {
    NW_GGUF_ROUTING_NORMALIZED,
    NW_GGUF_ROUTING_PLAIN,
    NW_GGUF_ROUTING_BY_KEYS,
    NW_GGUF_ROUTING_SIGMOID
} nw_gguf_routing;

nw_status nw_gguf_put_architecture(nw_gguf_metadata *metadata);
/* RoPE's magnitude is written `boost` times as large. */
nw_status nw_gguf_put_rope(nw_gguf_metadata *metadata, double boost);
nw_status nw_gguf_put_rope_as(nw_gguf_metadata *metadata, nw_rope_scaling scaling, double boost);
/* Each includes RoPE, if the family has it. */
nw_status nw_gguf_put_granite(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_gemma2(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_gemma3(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_deepseek(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_gemma4(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_glm_dsa(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_gpt_oss(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_granite_hybrid(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_mistral3(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_nemotron(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_qwen35(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_smollm3(nw_gguf_metadata *metadata);
nw_status nw_gguf_put_mixture(nw_gguf_metadata *metadata, nw_gguf_routing routing);
nw_status nw_gguf_put_pre_tokenizer(nw_gguf_metadata *metadata, const nw_outline *outline);
/* Fills types[vocabulary] and, for SentencePiece, scores[vocabulary]. */
nw_status nw_gguf_put_vocabulary(nw_gguf_metadata *metadata, const nw_outline *outline, int32_t *types,
                                 float *scores);
nw_status nw_gguf_put_special_tokens(nw_gguf_metadata *metadata, const nw_outline *outline);
/* After those three: notes each way in which llama.cpp would give other ids, with a text that shows it. */
nw_status nw_gguf_check_tokenizer(nw_gguf_metadata *metadata, const nw_outline *outline, const int32_t *types,
                                  const float *scores);
nw_status nw_gguf_put_chat_templates(nw_gguf_metadata *metadata);
