#include "export/gguf/output.h"

#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/stop.h"

#define IDENTITY_KEY "nowag.export.identity"
#define BYTES_KEY "nowag.export.bytes"

/* How a file with a mark begins. */
typedef struct __attribute__((packed)) {
    nw_gguf_preamble preamble;
    uint64_t identity_key_length;
    char identity_key[sizeof IDENTITY_KEY - 1];
    uint32_t identity_type;
    uint64_t identity;
    uint64_t bytes_key_length;
    char bytes_key[sizeof BYTES_KEY - 1];
    uint32_t bytes_type;
    int64_t bytes;
} marked_start;

void nw_gguf_put_mark(nw_gguf_header *header, uint64_t identity, int64_t file_bytes)
{
    nw_gguf_put_integer(header, IDENTITY_KEY, NW_GGUF_UINT64, (int64_t)identity);
    nw_gguf_put_integer(header, BYTES_KEY, NW_GGUF_UINT64, file_bytes);
}

static nw_status read_mark(const char *path, bool *is_ours, uint64_t *identity)
{
    nw_file_head head;
    NW_TRY(nw_read_head(path, &head));
    marked_start start;
    memcpy(&start, head.bytes, sizeof start);
    *identity = start.identity;
    *is_ours = start.preamble.magic == NW_GGUF_MAGIC && start.bytes == head.file_size &&
               memcmp(start.identity_key, IDENTITY_KEY, sizeof start.identity_key) == 0;
    return NW_OK;
}

static int stem_length(const char *path)
{
    return (int)(strlen(path) - strlen(NW_GGUF_ENDING));
}

nw_path nw_gguf_part_path(const nw_gguf_output *output, int64_t part)
{
    nw_path path = nw_path_join("", output->path);
    if (output->parts > 1)
        (void)snprintf(path.text, sizeof path.text, "%.*s-%05d-of-%05d" NW_GGUF_ENDING,
                       stem_length(output->path), output->path, (int)part + 1, (int)output->parts);
    return path;
}

static nw_status check_part(const nw_gguf_output *output, const char *path, bool overwrite)
{
    uint64_t identity = 0;
    bool exists = false, is_ours = false;
    NW_TRY(nw_path_exists(path, &exists));
    if (!exists)
        return NW_OK;
    NW_TRY(read_mark(path, &is_ours, &identity));
    if (!is_ours)
        return nw_fail(NW_BAD_INPUT,
                       "%s exists, and is not a model as nowag wrote it; choose another name, or remove it",
                       path);
    if (identity != output->identity && !overwrite)
        return nw_fail(
            NW_BAD_INPUT,
            "%s is an export of another model or with other options; give --overwrite to replace it", path);
    return NW_OK;
}

/* Our earlier exports under this name, as one file or as any number of parts, must not be taken for this one.
 * A single file that this export replaces stays until it does. */
static nw_status clear_older_forms(const nw_gguf_output *output, bool overwrite)
{
#define NUMBER "[0-9][0-9][0-9][0-9][0-9]"
    static const char *const endings[] = {"-" NUMBER "-of-" NUMBER NW_GGUF_ENDING, NULL};
    const char *name = nw_path_name(output->path);
    const size_t stem = (size_t)stem_length(name);
    const nw_path folder = nw_path_parent(output->path);
    nw_names names = {0};
    nw_status status = nw_list_folder(folder.text, &names);
    for (int64_t i = 0; status == NW_OK && i < names.count; i++) {
        const char *found = names.items[i];
        const nw_path path = nw_path_join(folder.text, found);
        const bool is_form = strcmp(found, name) == 0
                                 ? output->parts > 1
                                 : strncmp(found, name, stem) == 0 && nw_name_matches(found + stem, endings);
        uint64_t identity = 0;
        bool is_ours = false;
        if (is_form)
            status = read_mark(path.text, &is_ours, &identity);
        if (is_ours && overwrite) {
            status = nw_remove_file(path.text);
        } else if (is_ours && identity != output->identity) {
            nw_warn("%s is of an earlier export under this name, and stays; --overwrite would remove it",
                    path.text);
            break;
        }
    }
    nw_names_free(&names);
    return status;
}

nw_status nw_gguf_output_open(nw_gguf_output *output, bool overwrite)
{
    (void)snprintf(output->claimed.text, sizeof output->claimed.text, "%s.lock", output->path);
    NW_TRY(nw_prepare_output(output->claimed.text, NULL, NULL));
    NW_TRY(nw_claim_take(output->claimed.text, &output->claim));
    nw_claim_cover(output->claim, output->path, stem_length(output->path));
    for (int64_t part = 0; part < output->parts; part++)
        NW_TRY(check_part(output, nw_gguf_part_path(output, part).text, overwrite));
    NW_TRY(clear_older_forms(output, overwrite));
    if (overwrite && output->parts > 1)
        nw_stop_note_overwritten();
    return NW_OK;
}

void nw_gguf_output_close(nw_gguf_output *output)
{
    nw_claim_release(output->claim);
    if (output->claim)
        (void)rmdir(output->claimed.text);
    output->claim = NULL;
}
