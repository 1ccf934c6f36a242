#include "base/checkpoint_dir.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/hash.h"

nw_status nw_checkpoint_in(const char *folder, const char *output, nw_path *checkpoint)
{
    bool is_folder = false;
    NW_TRY(nw_path_is_folder(output, &is_folder));
    char real[PATH_MAX], name[NAME_MAX];
    if (!realpath(is_folder ? output : nw_path_parent(output).text, real))
        return nw_fail_on_file("find", output);
    const nw_path whole = is_folder ? nw_path_join("", real) : nw_path_join(real, nw_path_name(output));
    (void)snprintf(name, sizeof name, "%.100s-%s.checkpoint", nw_path_name(whole.text),
                   nw_hash_hex(nw_hash_text(whole.text, 0)).text);
    *checkpoint = nw_path_join(folder, name);
    NW_TRY(nw_make_folders(folder));
    return nw_check_writable(checkpoint->text);
}

nw_status nw_remove_unfinished(const char *checkpoint)
{
    static const char *const endings[] = {".*" NW_PARTIAL_SUFFIX, NULL};
    const nw_path folder = nw_path_parent(checkpoint);
    const char *name = nw_path_name(checkpoint);
    nw_names names;
    NW_TRY(nw_list_folder(folder.text, &names));
    nw_status status = NW_OK;
    for (int64_t i = 0; status == NW_OK && i < names.count; i++)
        if (strncmp(names.items[i], name, strlen(name)) == 0 &&
            nw_name_matches(names.items[i] + strlen(name), endings))
            status = nw_remove_file(nw_path_join(folder.text, names.items[i]).text);
    nw_names_free(&names);
    return status;
}

nw_status nw_lies_within(const char *path, const char *folder, bool *within)
{
    for (nw_path place = nw_path_join("", path);;) {
        NW_TRY(nw_same_file(place.text, folder, within));
        const nw_path parent = nw_path_parent(place.text);
        if (*within || strcmp(nw_path_name(place.text), "..") == 0 || strcmp(parent.text, place.text) == 0)
            return NW_OK;
        place = parent;
    }
}
