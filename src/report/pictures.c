#include "base/numbers.h"
#include "commands/origin.h"
#include "method/normalize.h"
#include "model/model.h"
#include "model/weights.h"
#include "report/png.h"
#include "report/sections.h"
#include "report/survey.h"

enum { PAPER_DIM = 6, STAGES = 2 };

static const char *const stage_names[STAGES] = {"as trained", "normalized"};

static nw_status survey_stages(const nw_tensor *matrix, int dim, nw_pool *pool, nw_survey *surveys)
{
    float *column_norms = NW_NEW(pool, float, matrix->layout.columns);
    float *row_norms = NW_NEW(pool, float, matrix->layout.rows);
    NW_TRY(nw_pool_status(pool));
    NW_TRY(
        nw_normalize_scales(nw_cluster_alone(), matrix, NW_NORMALIZE_BOTH, false, column_norms, row_norms));
    NW_TRY(nw_survey_matrix(matrix, NULL, NULL, dim, &surveys[0]));
    return nw_survey_matrix(matrix, row_norms, column_norms, dim, &surveys[1]);
}

/* Leaves the caption open. */
static nw_status begin_figure(FILE *page, const char *subject, int stage, const float *shades, int width,
                              int height)
{
    /* Scaling hard pixels by a fraction would draw a grid that the matrix does not have. */
    bool coarse = nw_max(width, height) <= NW_DENSITY_SIDE;
    fprintf(page, "<figure><img%s alt=\"%s, %s\" src=\"", coarse ? " class=\"coarse\"" : "", subject,
            stage_names[stage]);
    NW_TRY(nw_png_address(page, shades, width, height));
    fprintf(page, "\"><figcaption><b>%s, %s</b>", subject, stage_names[stage]);
    return NW_OK;
}

static nw_status write_figures(FILE *page, const nw_survey *surveys)
{
    fputs("<div class=\"pictures\">\n", page);
    for (int stage = 0; stage < STAGES; stage++) {
        const nw_survey *survey = &surveys[stage];
        NW_TRY(begin_figure(page, "Magnitudes", stage, survey->magnitudes, survey->width, survey->height));
        fprintf(page, "The largest is %.1f× the RMS</figcaption></figure>\n", survey->peak);
    }
    for (int stage = 0; stage < STAGES; stage++) {
        NW_TRY(begin_figure(page, "Subvectors", stage, surveys[stage].density, NW_DENSITY_SIDE,
                            NW_DENSITY_SIDE));
        fprintf(page, "The edge is at %.1f standard deviations</figcaption></figure>\n",
                surveys[stage].reach);
    }
    fputs("</div>\n", page);
    return NW_OK;
}

static nw_status write_matrix(FILE *page, const nw_model *model, const nw_slot *slot, int dim)
{
    nw_pool pool = {0};
    nw_tensor matrix = {0};
    nw_survey *surveys = NW_NEW(&pool, nw_survey, STAGES);
    nw_status status = nw_model_read(model, slot, &matrix);
    if (status == NW_OK)
        status = survey_stages(&matrix, (int)nw_min(dim, matrix.layout.columns), &pool, surveys);
    if (status == NW_OK) {
        fputs("<h3>", page);
        nw_html_text(page, slot->name);
        fprintf(page, " · %lld × %lld</h3>\n", (long long)matrix.layout.rows,
                (long long)matrix.layout.columns);
        status = write_figures(page, surveys);
    }
    nw_tensor_free(&matrix);
    nw_pool_free(&pool);
    return status;
}

static int subvector_length(const nw_facts *facts)
{
    for (int64_t i = 0; i < facts->layer_count; i++)
        if (facts->layers[i].layout.dim > 0)
            return (int)nw_max(facts->layers[i].layout.dim, 2);
    return PAPER_DIM;
}

static nw_status write_section(FILE *page, const nw_facts *facts, const nw_model *model, int *count)
{
    int dim = subvector_length(facts);
    char introduction[512];
    snprintf(
        introduction, sizeof introduction,
        "Outlier rows and columns show as stripes, and stretch the cloud that a codebook has to cover. "
        "Magnitudes are the largest in each cell, on a log scale from 1/%g of the median cell (white) to %g "
        "times it (dark). Subvectors of %d weights are counted on their first two principal axes, also on a "
        "log scale.",
        NW_MAGNITUDE_RANGE, NW_MAGNITUDE_RANGE, dim);
    nw_html_section(page, "What normalization does", introduction);
    /* Of the first block: one of attention, as in the paper, and one of the MLP. */
    const nw_slot *slots = model->blocks->slots, *shown[] = {slots, slots + model->blocks->matrix_count - 1};
    for (size_t i = 0; i < NW_COUNT(shown); i++) {
        NW_TRY(write_matrix(page, model, shown[i], dim));
        *count += 2 * STAGES;
    }
    fputs("</section>\n", page);
    return NW_OK;
}

nw_status nw_write_pictures(FILE *page, const nw_facts *facts, const char *dense, int *count)
{
    nw_model model;
    NW_TRY(nw_model_open(dense, &model));
    nw_status status = nw_check_origin(facts->store, model.source);
    if (status == NW_OK)
        status = write_section(page, facts, &model, count);
    nw_model_close(&model);
    return status;
}
