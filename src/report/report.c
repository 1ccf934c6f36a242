#include "report/report.h"

#include <stdlib.h>

#include "base/file.h"
#include "base/paths.h"
#include "commands/generate_text.h"
#include "report/sections.h"

static nw_status check_output(const nw_job *job)
{
    const char *path = job->output;
    const nw_path folder = nw_path_parent(path);
    bool has_folder = false, is_report = false, is_in_model = false;
    NW_TRY(nw_path_is_folder(folder.text, &has_folder));
    if (!has_folder)
        return nw_fail(NW_BAD_INPUT, "%s: there is no folder %s; create it first", path, folder.text);
    nw_path_facts facts;
    NW_TRY(nw_path_inspect(path, &facts));
    if (facts.kind == NW_PATH_ABSENT)
        return NW_OK;
    if (facts.kind != NW_PATH_FILE)
        return nw_fail(NW_BAD_INPUT, "%s is not a regular file; name a page such as report.html", path);
    NW_TRY(nw_file_head_has(path, NW_PAGE_SIGNATURE, &is_report));
    if (is_report)
        return NW_OK;
    NW_TRY(nw_same_file(folder.text, job->model, &is_in_model));
    NW_TRY(job->dense && !is_in_model ? nw_same_file(folder.text, job->dense, &is_in_model) : NW_OK);
    if (is_in_model)
        return nw_fail(NW_BAD_INPUT, "%s belongs to the model being read; choose another name", path);
    if (facts.size > 0 && !job->overwrite)
        return nw_fail(NW_BAD_INPUT, "%s exists and is not a report; choose another name, or add --overwrite",
                       path);
    return NW_OK;
}

/* The store's own name, so that a page that is passed on tells no paths. For free(). */
static char *title_of(const char *store)
{
    const nw_path name = nw_path_own_name(store);
    return nw_whole_characters(name.text, (int64_t)strlen(name.text), true);
}

static nw_status write_page(FILE *page, const nw_job *job, const nw_facts *facts, int *pictures)
{
    char *title = title_of(job->model);
    if (!title)
        return NW_FAILED;
    nw_html_begin(page, title);
    nw_write_opening(page, facts, title);
    free(title);
    nw_write_scores(page, facts);
    nw_write_sizes(page, facts);
    nw_write_layer_totals(page, facts);
    NW_TRY(nw_write_curves(page, facts));
    nw_write_kinds(page, facts);
    nw_write_tables(page, facts);
    if (job->dense)
        NW_TRY(nw_write_pictures(page, facts, job->dense, pictures));
    nw_write_runs(page, facts);
    nw_write_settings(page, facts);
    nw_write_layers(page, facts);
    nw_html_end(page);
    return NW_OK;
}

static nw_status publish(const nw_job *job, const nw_facts *facts, json_t **result)
{
    char *bytes = NULL;
    size_t size = 0;
    int pictures = 0;
    FILE *page = open_memstream(&bytes, &size);
    if (!page)
        return nw_fail(NW_FAILED, "out of memory");
    nw_status status = write_page(page, job, facts, &pictures);
    bool cut_short = ferror(page);
    if ((fclose(page) != 0 || cut_short) && status == NW_OK)
        status = nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = nw_write_file(job->output, bytes, (int64_t)size);
    free(bytes);
    NW_TRY(status);
    char *name = nw_whole_characters(job->output, (int64_t)strlen(job->output), true);
    *result = json_pack("{ss sI si}", "page", name, "bytes", (json_int_t)size, "pictures", pictures);
    free(name);
    return *result ? NW_OK : nw_fail(NW_FAILED, "out of memory");
}

nw_status nw_report(const nw_job *job, json_t **result)
{
    NW_TRY(check_output(job));
    nw_facts facts;
    nw_status status = nw_facts_gather(job->model, job->export.scores, &facts);
    if (status == NW_OK)
        status = publish(job, &facts, result);
    nw_facts_free(&facts);
    return status;
}
