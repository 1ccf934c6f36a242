/* The files that travel with a model's weights, such as its config and its tokenizer. */
#include <stdlib.h>

#include "parse/bounded_json.h"
#include "store/huggingface/folder.h"
#include "store/huggingface/quantization.h"
#include "store/source_state.h"

nw_status nw_source_side_files(nw_source *source, nw_names *names)
{
    *names = (nw_names){0};
    nw_status status = NW_OK;
    if (nw_source_is_store(source)) {
        const json_t *files = json_object_get(source->manifest.shards[source->manifest.blocks], "side_files");
        for (size_t i = 0; status == NW_OK && i < json_array_size(files); i++)
            status = nw_names_add(names, nw_field_string(json_array_get(files, i), "name"));
    } else if (source->folder.text[0]) {
        status = nw_folder_side_files(source->folder.text, names);
    }
    if (status != NW_OK)
        nw_names_free(names);
    return status;
}

nw_status nw_source_read_side_file(nw_source *source, const char *name, char **bytes, int64_t *size)
{
    *bytes = NULL;
    *size = 0;
    if (!source->folder.text[0])
        return NW_OK;
    if (!nw_source_is_store(source)) {
        NW_TRY(nw_file_watch_add(&source->watch, nw_path_join(source->folder.text, name).text));
        NW_TRY(nw_folder_read_side_file(source->folder.text, name, bytes, size));
        return strcmp(name, NW_CONFIG_NAME) == 0 ? nw_quantization_clear_config(bytes, size) : NW_OK;
    }
    const json_t *rest = source->manifest.shards[source->manifest.blocks];
    if (!rest)
        return nw_refuse_unfinished(source);
    const json_t *file = nw_shard_find(rest, "side_files", name);
    if (!file)
        return NW_OK;
    NW_TRY(nw_source_use_file(source, source->manifest.blocks));
    nw_array array = nw_side_file_array(name, nw_json_count(json_object_get(file, "bytes")));
    char *text = calloc((size_t)array.rows + 1, 1);
    nw_status status = text ? nw_container_read(source->container, &array, 0, array.rows, text)
                            : nw_fail(NW_FAILED, "out of memory");
    if (status != NW_OK) {
        free(text);
        return status;
    }
    *bytes = text;
    *size = array.rows;
    return NW_OK;
}

nw_status nw_read_side_file(const char *path, const char *name, char **bytes, int64_t *size)
{
    *bytes = NULL;
    *size = 0;
    nw_source *source = NULL;
    NW_TRY(nw_source_open_for(path, NW_NEED_SIDE_FILES, &source));
    nw_status status = nw_source_read_side_file(source, name, bytes, size);
    nw_source_close(source);
    return status;
}
