/* Which tokens start a text, end it and pad it. A model's files say so in several places. */
#include <stdio.h>
#include <stdlib.h>

#include "base/numbers.h"
#include "export/gguf/metadata.h"
#include "parse/fields.h"

enum { MOST_ENDS = 64 };

static int32_t find(const nw_gguf_metadata *metadata, nw_text spelling)
{
    const int32_t id = spelling.size ? nw_tokenizer_find(metadata->tokenizer, spelling) : -1;
    return id < metadata->model->config.vocabulary ? id : -1;
}

/* The token that the tokenizer's settings give a role such as "eos", or -1. */
static int32_t named_id(const nw_gguf_metadata *metadata, const char *role)
{
    const json_t *const files[] = {metadata->tokenizer_config, metadata->special_tokens_map};
    char key[32];
    (void)snprintf(key, sizeof key, "%s_token", role);
    int32_t id = -1;
    for (size_t i = 0; id < 0 && i < NW_COUNT(files); i++) {
        const json_t *token = json_object_get(files[i], key);
        id =
            find(metadata, nw_string_text(json_is_object(token) ? json_object_get(token, "content") : token));
    }
    return id;
}

typedef struct {
    int32_t ids[MOST_ENDS];
    int count;
} id_list;

static void add_id(const nw_gguf_metadata *metadata, double id, id_list *list)
{
    if (id < 0 || id >= (double)metadata->model->config.vocabulary || list->count == MOST_ENDS)
        return;
    for (int i = 0; i < list->count; i++)
        if (list->ids[i] == (int32_t)id)
            return;
    list->ids[list->count++] = (int32_t)id;
}

/* The tokenizer's own first, since chat templates use it. As in transformers, the ids of
 * generation_config.json replace those of config.json. */
static id_list ids_of(nw_gguf_metadata *metadata, const char *role)
{
    id_list list = {0};
    add_id(metadata, named_id(metadata, role), &list);
    char key[32];
    (void)snprintf(key, sizeof key, "%s_token_id", role);
    const json_t *numbers = json_object_get(metadata->generation_config, key);
    if (!numbers || json_is_null(numbers))
        numbers = json_object_get(metadata->config, key);
    for (size_t i = 0; i == 0 || i < json_array_size(numbers); i++) {
        const json_t *number = json_is_array(numbers) ? json_array_get(numbers, i) : numbers;
        if (number && !json_is_null(number) && !json_is_number(number))
            nw_gguf_note(metadata, "a value of %s is not a number, and is left out of the GGUF", key);
        add_id(metadata, json_is_number(number) ? json_number_value(number) : -1, &list);
    }
    return list;
}

static void put_id(nw_gguf_metadata *metadata, const char *role, int32_t id)
{
    char key[64];
    (void)snprintf(key, sizeof key, "tokenizer.ggml.%s_token_id", role);
    if (id >= 0)
        nw_gguf_put_integer(&metadata->header, key, NW_GGUF_UINT32, id);
}

static int32_t first_id(id_list list, int32_t otherwise)
{
    return list.count > 0 ? list.ids[0] : otherwise;
}

/* llama.cpp stops at these whatever the file says. */
static const char *const known_ends[] = {"<|endoftext|>", "<|end_of_text|>", "<|eot_id|>",   "<|eom_id|>",
                                         "<|im_end|>",    "<|end|>",         "<end_of_turn>"};

static bool is_known_end(const nw_gguf_metadata *metadata, int32_t id)
{
    for (size_t i = 0; i < NW_COUNT(known_ends); i++)
        if (nw_text_equal(nw_tokenizer_token(metadata->tokenizer, id).spelling, nw_text_of(known_ends[i])))
            return true;
    return false;
}

/* A file has room for three ends. Returns the first, or -1. */
static int32_t put_ends(nw_gguf_metadata *metadata, id_list ends)
{
    static const char *const further_roles[] = {"eot", "eom"};
    int32_t first = first_id(ends, find(metadata, nw_text_of("</s>")));
    for (size_t i = 0; first < 0 && i < NW_COUNT(known_ends); i++)
        first = find(metadata, nw_text_of(known_ends[i]));
    if (first < 0)
        nw_gguf_note(metadata,
                     "no file names an EOS token, so llama.cpp will stop at one of its own choice; set "
                     "eos_token_id in config.json");
    put_id(metadata, "eos", first);
    size_t used = 0;
    for (int i = 1; i < ends.count; i++) {
        if (is_known_end(metadata, ends.ids[i]))
            continue;
        if (used < NW_COUNT(further_roles))
            put_id(metadata, further_roles[used++], ends.ids[i]);
        else
            nw_gguf_note(metadata, "a GGUF has no room for the EOS token %d, so llama.cpp may not stop at it",
                         ends.ids[i]);
    }
    return first;
}

/* *text is for free(). It stays NULL unless the token is an added one, since no other is spelled as it reads.
 */
static nw_status spell(const nw_gguf_metadata *metadata, int32_t id, char **text)
{
    const nw_token token = nw_tokenizer_token(metadata->tokenizer, id);
    if (token.kind != NW_TOKEN_ADDED && token.kind != NW_TOKEN_SPECIAL)
        return NW_OK;
    *text = nw_format("%.*s", (int)token.spelling.size, token.spelling.bytes);
    return *text ? NW_OK : NW_FAILED;
}

static nw_status describe_chat(nw_gguf_metadata *metadata, id_list ends)
{
    nw_chat_settings *chat = &metadata->chat;
    chat->adds_bos = nw_tokenizer_bos(metadata->tokenizer) >= 0;
    NW_TRY(spell(metadata, named_id(metadata, "bos"), &chat->bos));
    NW_TRY(spell(metadata, first_id(ends, -1), &chat->eos));
    nw_status status = NW_OK;
    for (int i = 0; status == NW_OK && i < ends.count; i++) {
        char *stop = NULL;
        status = spell(metadata, ends.ids[i], &stop);
        if (stop)
            status = nw_names_add(&chat->stops, stop);
        free(stop);
    }
    return status;
}

nw_status nw_gguf_put_special_tokens(nw_gguf_metadata *metadata, const nw_outline *outline)
{
    const id_list ends = ids_of(metadata, "eos");
    NW_TRY(describe_chat(metadata, ends));
    const int32_t bos = nw_tokenizer_bos(metadata->tokenizer), eos = put_ends(metadata, ends);
    /* Without the key, llama.cpp would take an ordinary token for BOS. */
    put_id(metadata, "bos", bos >= 0 ? bos : first_id(ids_of(metadata, "bos"), eos));
    put_id(metadata, "unknown", named_id(metadata, "unk"));
    put_id(metadata, "padding", first_id(ids_of(metadata, "pad"), -1));
    nw_gguf_put_integer(&metadata->header, "tokenizer.ggml.add_bos_token", NW_GGUF_BOOL, bos >= 0);
    metadata->appends_eos = outline->appended_count == 1 && eos >= 0 && outline->appended[0] == eos;
    nw_gguf_put_integer(&metadata->header, "tokenizer.ggml.add_eos_token", NW_GGUF_BOOL,
                        metadata->appends_eos);
    return metadata->header.status;
}
