#include "store/huggingface/remarks.h"

#include <string.h>

#include "base/log.h"
#include "store/huggingface/folder.h"
#include "store/manifest.h"
#include "store/packed_folder.h"

#define HOW_TO_MERGE                                                                                         \
    "merge it first: python -c \"import peft; "                                                              \
    "peft.AutoPeftModelForCausalLM.from_pretrained('FOLDER').merge_and_unload().save_pretrained('MERGED')"   \
    "\", and copy the tokenizer's files there"

enum { MOST_LISTED = 12 };

static const char *const adapters[] = {"adapter_config.json", "adapter_model.*", "adapters.safetensors",
                                       NULL};

static bool is_read(const char *name, const char *weights)
{
    static const char *const unimportant[] = {".*", NW_CARD_NAME, NULL};
    static const char *const parts[] = {"*-of-*.safetensors", NULL};
    return nw_is_side_file(name) || nw_is_record_file(name) || nw_name_matches(name, unimportant) ||
           strcmp(name, weights) == 0 ||
           (strstr(weights, ".json") && strncmp(name, weights, strcspn(weights, ".")) == 0 &&
            nw_name_matches(name, parts));
}

static bool is_listed(const nw_names *names, const char *name)
{
    for (int64_t i = 0; i < names->count; i++)
        if (strcmp(names->items[i], name) == 0)
            return true;
    return false;
}

static nw_status list_the_rest(const char *folder, const nw_names *names)
{
    nw_path named;
    NW_TRY(nw_folder_named_weights(folder, &named));
    const char *weights = named.text[0]                       ? named.text
                          : is_listed(names, NW_WEIGHTS_NAME) ? NW_WEIGHTS_NAME
                                                              : NW_INDEX_NAME;
    char list[NW_MESSAGE_BYTES / 2] = "";
    int64_t count = 0;
    for (int64_t i = 0; i < names->count; i++) {
        bool is_folder = false;
        NW_TRY(nw_path_is_folder(nw_path_join(folder, names->items[i]).text, &is_folder));
        const size_t used = strlen(list);
        if (!is_read(names->items[i], weights) && ++count <= MOST_LISTED)
            (void)snprintf(list + used, sizeof list - used, "%s%.80s%s", used ? ", " : "", names->items[i],
                           is_folder ? "/" : "");
    }
    if (count > MOST_LISTED)
        nw_log("left behind in %s: %s, and %lld more", folder, list, (long long)(count - MOST_LISTED));
    else if (count > 0)
        nw_log("left behind in %s: %s", folder, list);
    return NW_OK;
}

static nw_status remark_on_adapter(const char *folder, const nw_names *names)
{
    for (int64_t i = 0; i < names->count; i++) {
        if (!nw_name_matches(names->items[i], adapters))
            continue;
        if (!is_listed(names, NW_WEIGHTS_NAME) && !is_listed(names, NW_INDEX_NAME))
            return nw_fail(NW_BAD_INPUT, "%s holds an adapter (%s) and no model; " HOW_TO_MERGE, folder,
                           names->items[i]);
        nw_warn("%s also holds an adapter (%s), which is NOT applied: this is the model without that "
                "fine-tuning. To have it, " HOW_TO_MERGE,
                folder, names->items[i]);
        break;
    }
    return NW_OK;
}

nw_status nw_remark_on_folder(const char *path, bool is_copied)
{
    nw_path folder;
    nw_names names = {0};
    bool is_store = false;
    NW_TRY(nw_detect_store(path, &is_store));
    if (is_store)
        return NW_OK;
    nw_status status = nw_folder_locate(path, &folder);
    if (status != NW_OK)
        return status == NW_BAD_INPUT ? NW_OK : status; /* the command says what is wrong with it */
    NW_TRY(nw_folder_list(folder.text, &names));
    status = remark_on_adapter(folder.text, &names);
    if (status == NW_OK && is_copied && is_listed(&names, NW_CONFIG_NAME))
        status = list_the_rest(folder.text, &names);
    nw_names_free(&names);
    return status;
}
