#include "commands/quantize/card.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "base/shell_words.h"
#include "export/card.h"
#include "parse/fields.h"

static const struct {
    const nw_export_format *format;
    const char *runtime;
} runtimes[] = {{&nw_packed_folder_format, "transformers, after `import nowag`"},
                {&nw_gguf_format, "llama.cpp"},
                {&nw_compressed_tensors_format, "vLLM, SGLang, transformers"},
                {&nw_mlx_format, "mlx-lm"}};

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

/* A new array of the scored rows, by rising size. */
static json_t *scored_rows(const json_t *root)
{
    const json_t *all = json_object_get(root, "files");
    json_t *rows = json_array();
    for (size_t at = 0; at < json_array_size(all); at++) {
        json_t *row = json_array_get(all, at);
        size_t place = 0;
        while (place < json_array_size(rows) &&
               number(json_array_get(rows, place), "bytes") <= number(row, "bytes"))
            place++;
        if (nw_is_scored(row))
            json_array_insert(rows, place, row);
    }
    return rows;
}

static bool has_format(const json_t *rows, const nw_export_format *format)
{
    bool has = false;
    for (size_t at = 0; at < json_array_size(rows); at++)
        has |= nw_field_is(json_array_get(rows, at), "format", format->tag);
    return has;
}

/* The record's names of files are plain, so they serve as links. */
static void print_link(FILE *card, const char *name)
{
    fputc('[', card);
    nw_card_print_text(card, name);
    fprintf(card, "](%s)", name);
}

static void print_row(FILE *card, const json_t *row)
{
    fprintf(card, "| %s | ", nw_field_string(row, "quant"));
    print_link(card, nw_field_string(row, "path"));
    if (json_object_get(row, "parts"))
        fprintf(card, ", in %.0f parts", number(row, "parts"));
    fprintf(card, " | %s | %.2f | %.5g", nw_bytes_text((int64_t)number(row, "bytes")).text,
            number(row, "bits_per_weight"), number(row, "kl"));
    if (json_object_get(row, "kl_stderr"))
        fprintf(card, " ± %.2g", number(row, "kl_stderr"));
    fprintf(card, " | %.5g | %.2f%% | %.5g |", number(row, "kl_worst_window"),
            100 * number(row, "top1_agreement"), number(row, "perplexity"));
    for (size_t kind = 0; kind < NW_COUNT(runtimes); kind++)
        if (nw_field_is(row, "format", runtimes[kind].format->tag))
            fprintf(card, " %s", runtimes[kind].runtime);
    if (json_object_get(row, "modelfile"))
        fprintf(card, ", [Ollama](%s)", nw_field_string(row, "modelfile"));
    fputs(" |\n", card);
}

static void print_scoring(FILE *card, const json_t *scoring)
{
    const json_t *texts = json_object_get(scoring, "texts");
    fprintf(card, "\n`nowag eval` scored each file on %.0f windows of %.0f tokens of ",
            number(scoring, "windows"), number(scoring, "seq_len"));
    for (size_t at = 0; at < json_array_size(texts); at++) {
        fputs(at ? ", " : "", card);
        nw_card_print_text(card, nw_string_text(json_array_get(texts, at)).bytes);
    }
    if (number(scoring, "fitted_windows") > 0)
        fprintf(card, ". **The files were fitted to %.0f of those windows, so the scores flatter.**",
                number(scoring, "fitted_windows"));
    else if (number(scoring, "judged_windows") > 0)
        fprintf(card, ". No weight was fitted to them, but %.0f of them chose the settings of the fits.",
                number(scoring, "judged_windows"));
    else
        fputs(nw_field_flag(scoring, "from_calibration", false) ? ", which were kept out of the calibration."
                                                                : ", none of which the calibration had.",
              card);
    fputs(" KL divergence is from the dense model, in nats a token, with its standard error over windows; "
          "lower is "
          "better. Top-1 agreement is how often both models rank the same token first. Bits are those of the "
          "compressed matrices, and the size is that of everything.\n",
          card);
}

static void print_option(FILE *card, const char *name, const json_t *value)
{
    if (!value || json_is_false(value))
        return;
    nw_print_joined_word(card, "--", name);
    if (json_is_integer(value))
        fprintf(card, " %lld", (long long)json_integer_value(value));
    else if (json_is_string(value))
        nw_print_shell_word(card, json_string_value(value));
}

/* With files by their names alone, and without what leaves the result as it is, such as ranks and memory. */
static void print_command(FILE *card, const json_t *root)
{
    static const char *const options[] = {"calib-shares",
                                          "text-key",
                                          "encoding",
                                          "samples",
                                          "seq-len",
                                          "pick",
                                          "seed",
                                          "precision",
                                          "distill",
                                          "refine-samples",
                                          "sensitivity-samples",
                                          "windows"};
    const json_t *scoring = json_object_get(root, "scoring"), *rows = json_object_get(root, "files"),
                 *steps = json_object_get(root, "steps"),
                 *texts = json_object_get(json_array_get(steps, json_array_size(steps) - 1), "texts");
    const char *model = nw_field_string(json_object_get(root, "provenance"), "base_model");
    fputs("\n## How it was made\n\n    nowag quantize", card);
    nw_print_shell_word(card, *model ? model : nw_field_string(root, "model"));
    nw_print_shell_word(card, "FOLDER");
    const char *separator = " --quants ";
    for (size_t at = 0; at < json_array_size(rows); at++)
        if (nw_is_scored(json_array_get(rows, at))) {
            fprintf(card, "%s%s", separator, nw_field_string(json_array_get(rows, at), "quant"));
            separator = ",";
        }
    for (size_t at = 0; at < json_array_size(texts); at++)
        print_option(card, "calib", json_object_get(json_array_get(texts, at), "name"));
    texts = nw_field_flag(scoring, "from_calibration", false) ? NULL : json_object_get(scoring, "texts");
    for (size_t at = 0; at < json_array_size(texts); at++)
        print_option(card, "text", json_array_get(texts, at));
    for (size_t at = 0; at < NW_COUNT(options); at++)
        print_option(card, options[at], json_object_get(json_object_get(root, "options"), options[at]));
    fputc('\n', card);
}

static void print_card(FILE *card, const json_t *root, const json_t *rows)
{
    const char *tags[NW_COUNT(runtimes) + 1] = {0};
    for (size_t kind = 0, count = 0; kind < NW_COUNT(runtimes); kind++)
        if (has_format(rows, runtimes[kind].format))
            tags[count++] = runtimes[kind].format->tag;
    nw_card_print_opening(card, json_object_get(root, "provenance"), root, tags, true);
    if (nw_field_flag(root, "has_imatrix", false)) {
        fputs("- Its importance matrix, for `llama-quantize`: ", card);
        print_link(card, nw_field_string(root, "imatrix"));
        fputc('\n', card);
    }
    fputs("\n## Files\n\n| Quant | File | Size | Bits | KL divergence | Worst window | Top-1 agreement | "
          "Perplexity | For |\n"
          "|---|---|---:|---:|---:|---:|---:|---:|---|\n",
          card);
    for (size_t at = 0; at < json_array_size(rows); at++)
        print_row(card, json_array_get(rows, at));
    fprintf(card, "| dense | | | | 0 | 0 | 100%% | %.5g | |\n", number(root, "dense_perplexity"));
    print_scoring(card, json_object_get(root, "scoring"));
    fputs("\n![KL divergence against size](" NW_SHELF_PLOT_NAME ")\n", card);
    print_command(card, root);
}

static nw_status write_plot(const char *path, const json_t *rows)
{
    char *text = NULL;
    size_t size = 0;
    FILE *picture = open_memstream(&text, &size);
    if (picture)
        nw_draw_shelf_plot(picture, rows);
    const nw_status status = picture && fclose(picture) == 0 ? nw_write_file(path, text, (int64_t)size)
                                                             : nw_fail(NW_FAILED, "out of memory");
    free(text);
    return status;
}

nw_status nw_write_shelf_card(const nw_shelf_record *record)
{
    json_t *rows = scored_rows(record->root);
    char *body = NULL;
    size_t size = 0;
    FILE *card = open_memstream(&body, &size);
    if (card)
        print_card(card, record->root, rows);
    char *text = card && fclose(card) == 0 && rows ? nw_card_seal(body) : NULL;
    nw_status status = text ? write_plot(nw_path_join(record->folder, NW_SHELF_PLOT_NAME).text, rows)
                            : nw_fail(NW_FAILED, "out of memory");
    if (status == NW_OK)
        status = nw_card_write(nw_path_join(record->folder, NW_SHELF_CARD_NAME).text, text);
    free(text);
    free(body);
    json_decref(rows);
    return status;
}
