/* Builds a tokenizer from its files. */
#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "parse/charset.h"
#include "parse/fields.h"
#include "parse/json_pieces.h"
#include "parse/json_scan.h"
#include "parse/python_json.h"
#include "text/tokenizer/parts.h"
#include "text/tokenizer/tiktoken.h"

enum { MAX_FILE_BYTES = 128 << 20, MAX_FILE_VALUES = 1 << 22 };

static nw_status check_limits(nw_text text)
{
    nw_json_scan scan = {.value_limit = MAX_FILE_VALUES};
    return nw_json_scan_more(&scan, text);
}

static nw_status parse_text(nw_text text, size_t flags, json_t **root)
{
    json_error_t error;
    *root = nw_json_load(text, JSON_ALLOW_NUL | flags, NW_ODD_NUMBERS_KEPT, NULL, &error);
    if (!*root && text.size >= 23 && memcmp(text.bytes, "version https://git-lfs", 23) == 0)
        return nw_fail(NW_BAD_INPUT, "this is a Git LFS pointer; fetch the file with `git lfs pull`");
    if (!*root)
        return nw_fail(NW_BAD_INPUT, "line %d is not valid JSON (%s); fetch the file again", error.line,
                       error.text);
    return json_is_object(*root) ? NW_OK : nw_fail(NW_BAD_INPUT, "this is not a JSON object");
}

static nw_status name_file(nw_status status, const char *file_name, const char *name)
{
    return status == NW_OK ? NW_OK : nw_fail(status, "%s: %s: %s", file_name, name, nw_message());
}

/* Makes *file clean UTF-8. *copy is for free(), and stays NULL for a file that can be parsed as it lies. */
static nw_status decode(nw_text *file, const char *file_name, const char *name, char **copy)
{
    if (file->size > MAX_FILE_BYTES)
        return nw_fail(NW_BAD_INPUT, "%s: %s is larger than the limit of %d MiB", file_name, name,
                       MAX_FILE_BYTES >> 20);
    if (file->size > 0 && *file->bytes == '{' && !memchr(file->bytes, 0, (size_t)file->size) &&
        nw_utf8_valid_size(*file) == file->size)
        return name_file(check_limits(*file), file_name, name);
    const nw_status status = nw_decode_bytes(file->bytes, file->size, NULL, name, copy, &file->size);
    if (status != NW_OK)
        return nw_fail(status, "%s: %s", file_name, nw_message());
    file->bytes = *copy;
    return name_file(check_limits(*file), file_name, name);
}

/* transformers writes a model_max_length of 10^30, which is too large for an integer. */
nw_status nw_tokenizer_settings_parse(const char *bytes, int64_t size, const char *file_name,
                                      const char *name, json_t **settings)
{
    nw_text text = {bytes, size};
    char *copy = NULL;
    nw_status status = decode(&text, file_name, name, &copy);
    if (status == NW_OK)
        status = name_file(parse_text(text, JSON_DECODE_INT_AS_REAL, settings), file_name, name);
    free(copy);
    return status;
}

/* The fault is in one part of the file. Parsing all of it gives the line. */
static nw_status explain_fault(nw_text file)
{
    json_t *root = NULL;
    const nw_status status = parse_text(file, 0, &root);
    json_decref(root);
    return status == NW_OK ? nw_fail(NW_FAILED, "out of memory") : status;
}

/* Parses all but what lies within the two containers, either of which may be empty. */
static nw_status parse_around(nw_text file, nw_text one, nw_text other, json_t **root)
{
    const bool is_in_order = !one.size || !other.size || one.bytes < other.bytes;
    const nw_text containers[] = {is_in_order ? one : other, is_in_order ? other : one};
    nw_buffer rest = {0};
    nw_status status = NW_OK;
    const char *from = file.bytes;
    for (int i = 0; i < 2 && status == NW_OK; i++)
        if (containers[i].size) {
            status = nw_buffer_append(&rest, from, containers[i].bytes + 1 - from);
            from = containers[i].bytes + containers[i].size - 1;
        }
    if (status == NW_OK)
        status = nw_buffer_append(&rest, from, file.bytes + file.size - from);
    if (status == NW_OK && parse_text(nw_buffer_text(&rest), 0, root) != NW_OK)
        status = explain_fault(file);
    free(rest.bytes);
    return status;
}

/* `parsed` is the container as parse_around left it, which is whole if `text` is empty. */
static nw_status add_in_pieces(nw_bpe *bpe, nw_text file, nw_text text, json_t *parsed,
                               nw_status (*add)(nw_bpe *, json_t *))
{
    nw_json_pieces pieces = {.rest = text};
    nw_status status = NW_OK;
    for (json_t *piece = json_incref(parsed); piece;) {
        status = add(bpe, piece);
        json_decref(piece);
        piece = NULL;
        if (status == NW_OK)
            status = nw_json_next_piece(&pieces, JSON_ALLOW_NUL, &piece);
    }
    free(pieces.buffer.bytes);
    return pieces.is_malformed ? explain_fault(file) : status;
}

/* The vocabulary and the merges are nearly all of a file, and parsed whole they would take ten times its
 * size. */
static nw_status build(nw_tokenizer *tokenizer, nw_text file, json_t **root)
{
    const nw_text model_text = nw_json_find_container(file, "model");
    const nw_text vocabulary = nw_json_find_container(model_text, "vocab");
    const nw_text merges = nw_json_find_container(model_text, "merges");
    NW_TRY(parse_around(file, vocabulary, merges, root));
    NW_TRY(nw_parse_steps(tokenizer, *root));
    const json_t *model = json_object_get(*root, "model");
    nw_bpe *bpe = &tokenizer->bpe;
    NW_TRY(nw_bpe_start(bpe, model, tokenizer->byte_level));
    NW_TRY(add_in_pieces(bpe, file, vocabulary, json_object_get(model, "vocab"), nw_bpe_add_vocabulary));
    NW_TRY(nw_bpe_end_vocabulary(bpe, model));
    NW_TRY(add_in_pieces(bpe, file, merges, json_object_get(model, "merges"), nw_bpe_add_merges));
    NW_TRY(nw_add_listed_tokens(tokenizer, json_object_get(*root, "added_tokens")));
    if (tokenizer->bos >= nw_tokenizer_size(tokenizer))
        return nw_fail(NW_BAD_INPUT, "the post-processor's token %d is not in the vocabulary",
                       tokenizer->bos);
    return nw_cuts_prepare(tokenizer);
}

/* Frees the tokenizer after any failure. */
static nw_status finish(nw_status status, const nw_tokenizer_settings *settings, const char *file_name,
                        nw_tokenizer **tokenizer)
{
    if (status == NW_OK)
        status = name_file(nw_apply_settings(*tokenizer, settings), file_name, "tokenizer_config.json");
    if (status != NW_OK) {
        nw_tokenizer_free(*tokenizer);
        *tokenizer = NULL;
    }
    return status;
}

nw_status nw_tokenizer_parse(const char *json, int64_t json_size, const nw_tokenizer_settings *settings,
                             const char *file_name, nw_tokenizer **tokenizer)
{
    json_t *root = NULL;
    nw_text text = {json, json_size};
    char *copy = NULL;
    *tokenizer = nw_alloc(1, sizeof **tokenizer);
    nw_status status = *tokenizer ? decode(&text, file_name, "tokenizer.json", &copy) : NW_FAILED;
    if (status == NW_OK)
        status = name_file(build(*tokenizer, text, &root), file_name, "tokenizer.json");
    json_decref(root);
    free(copy);
    return finish(status, settings, file_name, tokenizer);
}

nw_status nw_tokenizer_parse_tiktoken(const char *bytes, int64_t size, const nw_tokenizer_settings *settings,
                                      const char *file_name, nw_tokenizer **tokenizer)
{
    *tokenizer = nw_alloc(1, sizeof **tokenizer);
    const nw_status status =
        *tokenizer ? nw_tiktoken_build(*tokenizer, (nw_text){bytes, size}, settings->config) : NW_FAILED;
    return finish(name_file(status, file_name, "tiktoken.model"), settings, file_name, tokenizer);
}

void nw_tokenizer_free(nw_tokenizer *tokenizer)
{
    if (!tokenizer)
        return;
    for (int i = 0; i < tokenizer->splitter_count; i++)
        nw_pattern_free(tokenizer->splitters[i].pattern);
    nw_bpe_free(&tokenizer->bpe);
    nw_added_free(&tokenizer->raw_added);
    nw_added_free(&tokenizer->normalized_added);
    nw_pattern_free(tokenizer->word_end);
    nw_pair_map_free(&tokenizer->added_neighbours);
    nw_free(tokenizer);
}

int32_t nw_tokenizer_bos(const nw_tokenizer *tokenizer)
{
    return tokenizer->bos;
}

int64_t nw_tokenizer_size(const nw_tokenizer *tokenizer)
{
    return tokenizer->bpe.vocabulary.count;
}
