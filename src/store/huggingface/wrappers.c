#include "store/huggingface/wrappers.h"

#include "base/numbers.h"

static size_t wrapper_length(const char *name, const char *at)
{
    static const char *const anywhere[] = {"_orig_mod.", "_fsdp_wrapped_module.",
                                           "_checkpoint_wrapped_module."};
    static const char data_parallel[] = "module."; /* a model's own modules may have this name too */
    for (size_t i = 0; i < NW_COUNT(anywhere) && (at == name || at[-1] == '.'); i++)
        if (strncmp(at, anywhere[i], strlen(anywhere[i])) == 0)
            return strlen(anywhere[i]);
    return at == name && strncmp(at, data_parallel, strlen(data_parallel)) == 0 ? strlen(data_parallel) : 0;
}

nw_status nw_unwrap_names(const char *folder, nw_entries *entries)
{
    bool changed = false;
    for (int64_t i = 0; i < entries->count; i++) {
        char *name = (char *)entries->items[i].name; /* the list owns it */
        for (char *at = name; *at;) {
            const size_t length = wrapper_length(name, at);
            if (length > 0)
                memmove(at, at + length, strlen(at + length) + 1);
            changed |= length > 0;
            at += length == 0;
        }
    }
    return changed ? nw_entries_sort(entries, folder) : NW_OK;
}
