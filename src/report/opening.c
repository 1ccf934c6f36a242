/* What a colleague asks first: which model, on what data, how large and how good. Only names are taken from
 * the job's record, and never its command line. */
#include <math.h>

#include "base/log.h"
#include "parse/fields.h"
#include "report/sections.h"
#include "store/job_record.h"

static double number(const json_t *object, const char *key)
{
    return nw_fact_number(json_object_get(object, key));
}

/* A dash for a figure that is not known. */
static nw_short_text figure(double value, int digits, const char *unit)
{
    nw_short_text text = {"–"};
    if (isfinite(value))
        snprintf(text.text, sizeof text.text, "%.*g%s", digits, value, unit);
    return text;
}

static const json_t *record_of(const nw_facts *facts)
{
    return json_object_get(facts->description, "record");
}

/* NaN if the job held nothing out. */
static double held_out_divergence(const nw_facts *facts)
{
    const double distilled = number(facts->description, "kl_after");
    return isnan(distilled) ? number(json_object_get(facts->description, "held_out"), "kl") : distilled;
}

static void write_data(FILE *page, const json_t *steps)
{
    for (size_t i = 0; i < json_array_size(steps); i++) {
        const nw_step_text data = nw_step_data_text(json_array_get(steps, i));
        if (!data.text[0])
            continue;
        fputs("<br>Data of ", page);
        nw_html_text(page, nw_field_string(json_array_get(steps, i), "command"));
        fputs(": ", page);
        nw_html_text(page, data.text);
    }
}

/* The first of the files that has the measure. Returns whether one does. */
static bool write_score_tile(FILE *page, const nw_score_files *files, const char *key, const char *measure)
{
    for (const nw_score_file *file = files->items; file && file < files->items + files->count; file++)
        if (!isnan(number(file->scores, key))) {
            char label[sizeof file->name + 32];
            snprintf(label, sizeof label, "%s on %s", measure, file->name);
            nw_html_tile(page, label, figure(number(file->scores, key), 4, "").text);
            return true;
        }
    return false;
}

static void write_tiles(FILE *page, const nw_facts *facts)
{
    const double held_out = held_out_divergence(facts);
    char bits[32] = "–";
    if (facts->layer_count > 0)
        snprintf(bits, sizeof bits, "%.2f", number(facts->description, "bits_per_weight"));
    fputs("<dl class=\"tiles\">\n", page);
    nw_html_tile(page, "On disk", nw_bytes_text((int64_t)number(facts->description, "bytes")).text);
    nw_html_tile(page, "True bits per weight", bits);
    const bool has_divergence = write_score_tile(page, &facts->scores, "kl", "KL divergence");
    if (!has_divergence && !isnan(held_out))
        nw_html_tile(page, "KL divergence on held-out text", figure(held_out, 4, "").text);
    if (!write_score_tile(page, &facts->scores, "perplexity", "Perplexity") && isnan(held_out))
        nw_html_tile(page, "On unseen text", "not scored");
    fputs("</dl>\n", page);
}

void nw_write_opening(FILE *page, const nw_facts *facts, const char *title)
{
    const char *model = nw_field_string(record_of(facts), "model");
    fputs("<header><p class=\"brand\">nowag report</p>", page);
    nw_html_element(page, "h1", *model ? model : title);
    fputs(*model ? "<p>Stored as " : "<p>This store does not record its model's name or its data.", page);
    nw_html_text(page, *model ? title : NULL);
    write_data(page, json_object_get(record_of(facts), "steps"));
    fputs("</p>\n", page);
    if (!facts->complete)
        fprintf(
            page,
            "<p class=\"warning\">This store is unfinished, and its job %s. The figures cover the %lld of "
            "%lld blocks that are done.</p>\n",
            nw_field_is(facts->description, "state", "running") ? "is still running" : "has stopped",
            (long long)facts->blocks_done, (long long)facts->blocks);
    fputs("</header>", page);
    write_tiles(page, facts);
}

/* `scores` has the keys of `nowag eval`, and `divergence` takes the place of its "kl". */
static void write_text_row(FILE *page, const char *name, const json_t *scores, double divergence)
{
    const double tokens = json_object_get(scores, "tokens")
                              ? number(scores, "tokens")
                              : number(scores, "windows") * number(scores, "seq_len");
    fputs("<tr>", page);
    nw_html_element(page, "td", name);
    fprintf(page, "<td>%s</td><td>%s</td><td>%s</td><td>%s</td><td>%s</td><td>%s</td></tr>\n",
            figure(divergence, 4, "").text, figure(number(scores, "kl_worst_window"), 4, "").text,
            figure(100 * number(scores, "top1_agreement"), 3, "%").text,
            figure(number(scores, "perplexity"), 5, "").text, figure(number(scores, "windows"), 12, "").text,
            figure(tokens, 12, "").text);
}

static void write_text_scores(FILE *page, const nw_facts *facts)
{
    const json_t *store = facts->description;
    nw_html_table(page, (const char *[]){"Text", "KL divergence", "Worst window", "Top-1 agreement",
                                         "Perplexity", "Windows", "Tokens", NULL});
    for (int64_t i = 0; i < facts->scores.count; i++) {
        const nw_score_file *file = &facts->scores.items[i];
        if (!isnan(number(file->scores, "perplexity")))
            write_text_row(page, file->name, file->scores, number(file->scores, "kl"));
    }
    if (json_object_get(store, "kl_after")) {
        write_text_row(page, "Held out, after distilling", NULL, number(store, "kl_after"));
        write_text_row(page, "Held out, before distilling", NULL, number(store, "kl_before"));
    } else if (json_object_get(store, "held_out")) {
        write_text_row(page, "Held out from the calibration", json_object_get(store, "held_out"),
                       held_out_divergence(facts));
    }
    fputs("</table></div>\n", page);
}

static void write_task_scores(FILE *page, json_t *tasks)
{
    if (json_object_size(tasks) == 0)
        return;
    nw_html_table(page, (const char *[]){"Task", "Zero-shot accuracy", "Standard error", "Items", NULL});
    const char *name = NULL;
    json_t *task = NULL;
    json_object_foreach(tasks, name, task)
    {
        fputs("<tr>", page);
        nw_html_element(page, "td", name);
        fprintf(page, "<td>%s</td><td>%s</td><td>%s</td></tr>\n",
                figure(100 * number(task, "acc"), 4, "%").text,
                figure(100 * number(task, "acc_stderr"), 2, "%").text,
                figure(number(task, "items"), 12, "").text);
    }
    fputs("</table></div>\n", page);
}

void nw_write_scores(FILE *page, const nw_facts *facts)
{
    bool has_text = !isnan(held_out_divergence(facts));
    for (int64_t i = 0; i < facts->scores.count; i++)
        has_text |= !isnan(number(facts->scores.items[i].scores, "perplexity"));
    nw_html_section(page, "Quality",
                    has_text
                        ? "KL divergence is in nats a token, from the model that was compressed; 0 means the "
                          "same predictions. Held-out text is of the calibration's kind, but was not fitted."
                        : "No text was scored. Save what <code>nowag eval --against MODEL --json</code> "
                          "prints, and give it to <code>nowag report --scores</code>.");
    if (has_text)
        write_text_scores(page, facts);
    for (int64_t i = 0; i < facts->scores.count; i++)
        write_task_scores(page, json_object_get(facts->scores.items[i].scores, "tasks"));
    fputs("</section>\n", page);
}

void nw_write_runs(FILE *page, const nw_facts *facts)
{
    const json_t *record = record_of(facts), *runs = json_object_get(record, "runs");
    if (json_array_size(runs) == 0)
        return;
    char totals[192];
    snprintf(totals, sizeof totals, "The job that wrote this store took %s and %s core-hours%s.",
             nw_duration_text(number(record, "seconds")).text,
             figure(number(record, "core_seconds") / 3600, 3, "").text,
             json_object_get(record, "lacks_earlier_runs") ? ", besides earlier runs that are not recorded"
                                                           : "");
    nw_html_section(page, "Runs", totals);
    nw_html_table(page, (const char *[]){"Started", "Duration", "Ranks", "Threads", "Version", NULL});
    for (size_t i = 0; i < json_array_size(runs); i++) {
        const json_t *run = json_array_get(runs, i);
        fputs("<tr>", page);
        nw_html_element(page, "td", nw_field_string(run, "date"));
        fprintf(page, "<td>%s</td><td>%s</td><td>%s</td>", nw_duration_text(number(run, "seconds")).text,
                figure(number(run, "ranks"), 12, "").text, figure(number(run, "threads"), 12, "").text);
        nw_html_element(page, "td", nw_field_string(run, "version"));
        fputs("</tr>\n", page);
    }
    fputs("</table></div></section>\n", page);
}
