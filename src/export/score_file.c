#include "export/score_file.h"

#include "base/hash.h"
#include "base/log.h"
#include "base/memory.h"
#include "parse/bounded_json.h"

enum { LARGEST_FILE = 1 << 20, MOST_VALUES = 1 << 12 };

/* Scores must be of this model, and a divergence must be from the model that a store was made from. */
static nw_status check_owner(const char *path, const json_t *scores, nw_source *source, uint64_t fingerprint)
{
    const char *origin = nw_field_string(json_object_get(nw_source_manifest(source), "settings"), "origin");
    if (!json_object_get(scores, NW_SCORES_MODEL_KEY))
        nw_warn("%s does not name its model, as those of older releases do not; be sure that its scores are "
                "of %s",
                path, nw_source_path(source));
    else if (!nw_field_is(scores, NW_SCORES_MODEL_KEY, nw_hash_hex(fingerprint).text))
        return nw_fail(NW_BAD_INPUT,
                       "%s holds the scores of another model than %s; run nowag eval on that one", path,
                       nw_source_path(source));
    else if (*origin && json_object_get(scores, "kl") &&
             !nw_field_is(scores, NW_SCORES_REFERENCE_KEY, origin))
        return nw_fail(
            NW_BAD_INPUT,
            "%s holds a divergence from another model than the one that %s was made from; give that one to "
            "nowag eval --against",
            path, nw_source_path(source));
    return NW_OK;
}

static nw_status read_scores(const char *path, nw_source *source, uint64_t fingerprint, nw_score_file *file)
{
    NW_TRY(nw_json_read_object(path, LARGEST_FILE, MOST_VALUES, &file->scores));
    if (!json_is_number(json_object_get(file->scores, "perplexity")) &&
        !json_is_object(json_object_get(file->scores, "tasks")))
        return nw_fail(NW_BAD_INPUT, "%s holds no scores; --scores takes what nowag eval --json prints",
                       path);
    (void)snprintf(file->name, sizeof file->name, "%s", nw_path_name(path));
    if (strrchr(file->name, '.'))
        *strrchr(file->name, '.') = '\0';
    return check_owner(path, file->scores, source, fingerprint);
}

nw_status nw_score_files_read(nw_strings paths, nw_source *source, nw_score_files *files)
{
    if (paths.count == 0)
        return NW_OK;
    uint64_t fingerprint = 0;
    NW_TRY(nw_source_fingerprint(source, &fingerprint));
    files->items = nw_alloc(paths.count, sizeof *files->items);
    if (!files->items)
        return NW_FAILED;
    files->count = paths.count;
    for (int64_t i = 0; i < paths.count; i++)
        NW_TRY(read_scores(paths.items[i], source, fingerprint, &files->items[i]));
    return NW_OK;
}

void nw_score_files_free(nw_score_files *files)
{
    for (int64_t i = 0; i < files->count; i++)
        json_decref(files->items[i].scores);
    nw_free(files->items);
    *files = (nw_score_files){0};
}
