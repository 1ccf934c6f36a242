#include "request/models.h"

#include <string.h>

#include "store/huggingface/cache.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/remarks.h"
#include "store/manifest.h"

/* A folder of that name wins over the cache, unless it holds no model. So the output gpt2/q4 does not hide
 * the name gpt2 from the next run. */
static nw_status find_local_model(const char *path, bool *found)
{
    static const char *const signs[] = {NW_CONFIG_NAME, NW_MANIFEST_NAME, "*.h5", "*.safetensors",
                                        "tokenizer*",   "snapshots",      NULL};
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path, &facts));
    *found = facts.kind != NW_PATH_ABSENT;
    if (facts.kind != NW_PATH_FOLDER)
        return NW_OK;
    nw_names names;
    NW_TRY(nw_list_folder(path, &names));
    bool has_model = false;
    for (int64_t i = 0; i < names.count; i++)
        has_model |= nw_name_matches(names.items[i], signs);
    nw_names_free(&names);
    nw_path cached;
    const nw_status status = has_model ? NW_BAD_INPUT : nw_cache_find(path, false, &cached);
    *found = status != NW_OK;
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static nw_status find_model(nw_request *request, const char **model, bool is_copied)
{
    const nw_command_id command = request->command->id;
    if (!*model)
        return NW_OK;
    bool is_local = true;
    NW_TRY(nw_check_permission(*model));
    NW_TRY(nw_is_hub_name(*model) ? find_local_model(*model, &is_local) : NW_OK);
    if (!is_local) {
        nw_path folder;
        NW_TRY(nw_cache_find(*model, command != NW_COMMAND_PLAN && command != NW_COMMAND_TOKENIZE, &folder));
        if (model == &request->job.model)
            request->job.model_name = *model;
        *model = nw_pool_copy(&request->pool, folder.text, strlen(folder.text) + 1);
        NW_TRY(nw_pool_status(&request->pool));
    }
    return command != NW_COMMAND_TOKENIZE ? nw_remark_on_folder(*model, is_copied) : NW_OK;
}

nw_status nw_request_find_models(nw_request *request)
{
    const nw_command_id command = request->command->id;
    const bool reads_store = command == NW_COMMAND_INFO || command == NW_COMMAND_REPORT ||
                             command == NW_COMMAND_FINETUNE || command == NW_COMMAND_DISTILL;
    const bool copies = command == NW_COMMAND_COMPRESS || command == NW_COMMAND_QUANTIZE ||
                        command == NW_COMMAND_IMPORT || command == NW_COMMAND_EXPORT;
    NW_TRY(reads_store ? NW_OK : find_model(request, &request->job.model, copies));
    /* A plan ignores the models that a job file names for other commands. */
    const nw_command *subject = nw_request_subject(request);
    NW_TRY(nw_option_applies(nw_option_find("dense"), subject)
               ? find_model(request, &request->job.dense, false)
               : NW_OK);
    return subject->id == NW_COMMAND_EVAL ? find_model(request, &request->job.eval.against, false) : NW_OK;
}
