#include "store/huggingface/cache.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "store/huggingface/folder.h"

#define VARIABLE_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
#define NAME_LETTERS VARIABLE_LETTERS ".-"
enum { LONGEST_NAME = 400, SHORTEST_COMMIT = 7 };

/* Words with slashes between them, of which none starts with a dot or a dash. Returns how many, or 0. */
static int count_words(const char *text, const char *end)
{
    for (int words = 1;; words++) {
        const size_t length = strspn(text, NAME_LETTERS);
        if (length == 0 || *text == '.' || *text == '-' || (text + length < end && text[length] != '/'))
            return 0;
        if (text + length == end)
            return words;
        text += length + 1;
    }
}

bool nw_is_hub_name(const char *text)
{
    const char *at = strchrnul(text, '@');
    const int words = count_words(text, at);
    return strlen(text) < LONGEST_NAME && (words == 1 || words == 2) &&
           (!*at || count_words(at + 1, at + strlen(at)) > 0);
}

/* As Python's expanduser and then expandvars, which leaves a variable that is not set as it is. */
static nw_path expand(const char *text, const char *home)
{
    nw_path path = {""};
    size_t used = 0;
    for (const char *at = text; *at && used < sizeof path.text;) {
        const bool is_braced = at[0] == '$' && at[1] == '{';
        const char *start = at + 1 + is_braced, *value = NULL;
        const size_t length = *at == '$' ? strspn(start, VARIABLE_LETTERS) : 0;
        char name[LONGEST_NAME];
        (void)snprintf(name, sizeof name, "%.*s", (int)length, start);
        if (at == text && at[0] == '~' && (at[1] == '/' || at[1] == '\0'))
            value = home;
        else if (length > 0 && (!is_braced || start[length] == '}'))
            value = getenv(name);
        used += (size_t)snprintf(path.text + used, sizeof path.text - used, "%.*s", value ? PATH_MAX : 1,
                                 value ? value : at);
        at = value ? start + length + is_braced : at + 1;
    }
    return path;
}

static nw_path cache_folder(void)
{
    static const char *const places[][2] = {{"HF_HUB_CACHE", "."},
                                            {"HUGGINGFACE_HUB_CACHE", "."},
                                            {"HF_HOME", "hub"},
                                            {"XDG_CACHE_HOME", "huggingface/hub"}};
    const char *home = getenv("HOME") ? getenv("HOME") : "/";
    for (size_t place = 0; place < sizeof places / sizeof *places; place++) {
        const char *value = getenv(places[place][0]);
        if (!value || !*value)
            continue;
        const nw_path root = expand(value, home);
        /* huggingface_hub expands its home, and then the cache within it. */
        return places[place][1][0] == '.' ? root
                                          : expand(nw_path_join(root.text, places[place][1]).text, home);
    }
    return nw_path_join(home, ".cache/huggingface/hub");
}

/* A branch or tag is a file that holds a commit. A commit may be cut short, as in git. */
static nw_status find_snapshot(const char *repository, const char *revision, nw_path *folder, bool *found)
{
    const nw_path snapshots = nw_path_join(repository, "snapshots");
    char *commit = NULL;
    int64_t size = 0, matches = 0;
    nw_status status = nw_read_file(nw_path_join(nw_path_join(repository, "refs").text, revision).text,
                                    NAME_MAX, &commit, &size);
    if (status == NW_OK)
        commit[strcspn(commit, " \r\n")] = '\0';
    const char *wanted = commit ? commit : revision;
    nw_names names = {0};
    if (status != NW_FAILED)
        status = nw_list_folder(snapshots.text, &names);
    for (int64_t i = 0; i < names.count; i++)
        if (strncmp(names.items[i], wanted, strlen(wanted) + (strlen(wanted) < SHORTEST_COMMIT)) == 0) {
            *folder = nw_path_join(snapshots.text, names.items[i]);
            matches++;
        }
    nw_names_free(&names);
    free(commit);
    *found = matches == 1;
    return status == NW_BAD_INPUT ? NW_OK : status;
}

static nw_status check_weights(const char *folder)
{
    nw_names files = {0};
    nw_entries entries = {0};
    const nw_status status = nw_folder_scan(folder, &files, &entries);
    nw_names_free(&files);
    nw_entries_free(&entries);
    return status;
}

nw_status nw_cache_find(const char *name, bool needs_weights, nw_path *folder)
{
    const char *at = strchrnul(name, '@'), *slash = memchr(name, '/', (size_t)(at - name));
    const char *own = slash ? slash + 1 : name;
    char repository[LONGEST_NAME + 16], command[2 * LONGEST_NAME];
    (void)snprintf(repository, sizeof repository, "models--%.*s%s%.*s", slash ? (int)(slash - name) : 0, name,
                   slash ? "--" : "", (int)(at - own), own);
    (void)snprintf(command, sizeof command, "hf download %.*s%s%s", (int)(at - name), name,
                   *at ? " --revision " : "", *at ? at + 1 : "");
    const nw_path cache = cache_folder();
    bool found = false;
    NW_TRY(find_snapshot(nw_path_join(cache.text, repository).text, *at ? at + 1 : "main", folder, &found));
    if (!found)
        return nw_fail(NW_BAD_INPUT,
                       "cannot open the model %s: there is no such folder, and it is not in the Hugging Face "
                       "cache %s; if it is "
                       "a model's name, run this where there is a network: %s",
                       name, cache.text, command);
    const nw_status status = needs_weights ? check_weights(folder->text) : NW_OK;
    if (status == NW_BAD_INPUT)
        return nw_fail(NW_BAD_INPUT,
                       "%s. If the download of %s is unfinished, run this where there is a network: %s",
                       nw_message(), name, command);
    return status;
}
