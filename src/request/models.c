#include "request/models.h"

#include <string.h>

#include "store/huggingface/cache.h"
#include "store/huggingface/remarks.h"

static nw_status find_model(nw_request *request, const char **model, bool is_copied)
{
    const nw_command_id command = request->command->id;
    if (*model && !nw_name_exists(*model) && nw_is_hub_name(*model)) {
        nw_path folder;
        NW_TRY(nw_cache_find(*model, command != NW_COMMAND_PLAN && command != NW_COMMAND_TOKENIZE, &folder));
        if (model == &request->job.model)
            request->job.model_name = *model;
        *model = nw_pool_copy(&request->pool, folder.text, strlen(folder.text) + 1);
        NW_TRY(nw_pool_status(&request->pool));
    }
    return *model && command != NW_COMMAND_TOKENIZE ? nw_remark_on_folder(*model, is_copied) : NW_OK;
}

nw_status nw_request_find_models(nw_request *request)
{
    const nw_command_id command = request->command->id;
    const bool reads_store =
        command == NW_COMMAND_INFO || command == NW_COMMAND_REPORT || command == NW_COMMAND_FINETUNE;
    const bool copies =
        command == NW_COMMAND_COMPRESS || command == NW_COMMAND_IMPORT || command == NW_COMMAND_EXPORT;
    NW_TRY(reads_store ? NW_OK : find_model(request, &request->job.model, copies));
    NW_TRY(find_model(request, &request->job.dense, false));
    return find_model(request, &request->job.eval.against, false);
}
