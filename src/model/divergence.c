#include "model/divergence.h"

#include "model/block_gains.h"
#include "model/team.h"

enum { MODELS = NW_ROLES_IN_DISTILLING };

/* One token's two softmaxes, over the rows seen so far. */
typedef struct {
    float largest[MODELS];
    double sums[MODELS]; /* of exp(logit - largest) */
    double gap;          /* the teacher's sum, with each term times its logit less the student's */
} tally;

struct nw_divergence {
    const nw_config *config;
    int64_t tokens;
    nw_precision precision;
    nw_scratch scratch;
    float *rows;              /* [tokens, hidden]: what the student's head reads */
    nw_panels normed[MODELS]; /* [hidden] */
    nw_panels gradient;       /* [hidden]: of the student's */
    nw_panels differences;    /* [NW_HEAD_PIECE]: the gradient of the head's results */
    tally *tallies;           /* [tokens] */
    bool keeps_logits;
    float *logits; /* [pieces or 1, MODELS, tokens * NW_HEAD_PIECE] */

    nw_cluster *team;
    nw_range own; /* this rank's tokens, which come first in the tallies and the logits */
};

nw_divergence *nw_divergence_create(const nw_config *config, int64_t tokens, int threads,
                                    nw_precision precision, bool keeps_logits, nw_pool *pool)
{
    const int64_t scratch = nw_round_up(nw_max(nw_linear_scratch_floats(tokens), 2 * (int64_t)NW_HEAD_PIECE),
                                        NW_PANEL),
                  piece = nw_min(NW_HEAD_PIECE, config->vocabulary),
                  kept = keeps_logits ? nw_round_up(config->vocabulary, piece) : piece;
    const nw_divergence work = {.config = config,
                                .tokens = tokens,
                                .precision = precision,
                                .scratch = {NW_NEW(pool, float, scratch *threads), scratch, threads},
                                .rows = NW_NEW(pool, float, tokens * config->hidden),
                                .normed = {nw_panels_create(tokens, config->hidden, pool),
                                           nw_panels_create(tokens, config->hidden, pool)},
                                .gradient = nw_panels_create(tokens, config->hidden, pool),
                                .differences = nw_panels_create(tokens, piece, pool),
                                .tallies = NW_NEW(pool, tally, tokens),
                                .keeps_logits = keeps_logits,
                                .logits = NW_NEW(pool, float, MODELS *tokens *kept)};
    return nw_pool_copy(pool, &work, sizeof work);
}

nw_status nw_divergence_begin(nw_divergence *work, nw_cluster *team, const nw_outer_values outers[MODELS],
                              const float *const states[MODELS])
{
    work->team = team;
    work->own = nw_cluster_share(team, nw_cluster_rank(team), work->tokens, NW_PANEL);
    for (int model = 0; model < MODELS; model++) {
        NW_TRY(nw_cluster_agree(team,
                                nw_read_for_head(&outers[model], work->tokens, states[model], work->rows)));
        nw_panels_from_rows(work->tokens, work->config->hidden, work->rows, work->normed[model]);
    }
    return NW_OK;
}

/* [own tokens, rows of the piece] */
static float *logits_of(const nw_divergence *work, int64_t first_row, int model)
{
    const int64_t piece = work->keeps_logits ? first_row / NW_HEAD_PIECE : 0;
    return work->logits +
           (piece * MODELS + model) * work->tokens * nw_min(NW_HEAD_PIECE, work->config->vocabulary);
}

/* `rows` are of the whole head, and lie in the slices that start at `slice_first`. */
static nw_status project(const nw_divergence *work, const nw_tensor *slices, int64_t slice_first,
                         nw_range rows)
{
    for (int model = 0; model < MODELS; model++) {
        const nw_tensor piece = nw_tensor_rows(&slices[model], rows.first - slice_first, rows.count);
        const nw_linear linear = {.tokens = work->tokens,
                                  .input = work->normed[model],
                                  .layers = {{.weights = &piece}},
                                  .precision = work->precision,
                                  .finish = NW_LINEAR_ROWS,
                                  .output = work->differences, /* unused, but a team divides it */
                                  .rows = logits_of(work, rows.first, model)};
        NW_TRY(nw_cluster_agree(work->team, nw_team_run(work->team, &work->scratch, linear)));
#pragma omp parallel for schedule(static)
        for (int64_t token = 0; token < work->own.count; token++)
            nw_finish_logits(work->config, rows.count, linear.rows + token * rows.count);
    }
    return NW_OK;
}

/* spare[2 * NW_HEAD_PIECE] */
static void tally_piece(tally *token, const float *const logits[MODELS], nw_range rows, float *spare)
{
    if (rows.first == 0)
        *token = (tally){.largest = {-INFINITY, -INFINITY}};
    float *terms = spare, *gaps = spare + NW_HEAD_PIECE;
    for (int model = NW_STUDENT; model >= NW_TEACHER; model--) {
        const float largest = fmaxf(nw_largest(rows.count, logits[model]), token->largest[model]);
        const double factor = exp((double)token->largest[model] - largest);
        memcpy(terms, logits[model], (size_t)rows.count * sizeof *terms);
        token->largest[model] = largest;
        token->sums[model] = token->sums[model] * factor + nw_exponentiate(rows.count, largest, terms);
        token->gap *= model == NW_TEACHER ? factor : 1;
    }
    memcpy(gaps, logits[NW_TEACHER], (size_t)rows.count * sizeof *gaps);
    nw_add_scaled(rows.count, -1, logits[NW_STUDENT], gaps);
    token->gap += nw_dot(rows.count, terms, gaps);
}

static nw_range piece_at(const nw_tensor *slice, int64_t first_row, int64_t start)
{
    return (nw_range){first_row + start, nw_min(NW_HEAD_PIECE, slice->layout.rows - start)};
}

nw_status nw_divergence_add(nw_divergence *work, const nw_tensor slices[MODELS], int64_t first_row)
{
    for (int64_t start = 0; start < slices->layout.rows; start += NW_HEAD_PIECE) {
        const nw_range rows = piece_at(slices, first_row, start);
        NW_TRY(project(work, slices, first_row, rows));
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&work->scratch))
        for (int64_t token = 0; token < work->own.count; token++) {
            const float *const logits[MODELS] = {logits_of(work, rows.first, NW_TEACHER) + token * rows.count,
                                                 logits_of(work, rows.first, NW_STUDENT) +
                                                     token * rows.count};
            tally_piece(&work->tallies[token], logits, rows, nw_scratch_mine(&work->scratch));
        }
    }
    return NW_OK;
}

void nw_divergence_total(const nw_divergence *work, nw_exact_sum *sum)
{
    for (const tally *token = work->tallies; token < work->tallies + work->own.count; token++)
        nw_exact_add(sum, token->gap / token->sums[NW_TEACHER] +
                              ((double)token->largest[NW_STUDENT] - token->largest[NW_TEACHER]) +
                              log(token->sums[NW_STUDENT] / token->sums[NW_TEACHER]));
}

/* Replaces the teacher's logits by the gradient of the student's results: the difference of the two
 * probabilities, times the slope of what makes logits of results. It spoils the student's. */
static void subtract_probabilities(const nw_config *config, const tally *token, int64_t count, float *teacher,
                                   float *student, float *slopes)
{
    const float cap = config->logit_cap,
                of_teacher = (float)(1 / (token->sums[NW_TEACHER] * config->logit_divisor)),
                of_student = (float)(1 / (token->sums[NW_STUDENT] * config->logit_divisor));
    for (int64_t i = 0; cap > 0 && i < count; i++)
        slopes[i] = 1 - student[i] / cap * (student[i] / cap);
    (void)nw_exponentiate(count, token->largest[NW_TEACHER], teacher);
    (void)nw_exponentiate(count, token->largest[NW_STUDENT], student);
#pragma omp simd
    for (int64_t i = 0; i < count; i++)
        teacher[i] = student[i] * of_student - teacher[i] * of_teacher;
    for (int64_t i = 0; cap > 0 && i < count; i++)
        teacher[i] *= slopes[i];
}

nw_status nw_divergence_add_gradient(nw_divergence *work, const nw_tensor slices[MODELS], int64_t first_row)
{
    for (int64_t start = 0; start < slices->layout.rows; start += NW_HEAD_PIECE) {
        const nw_range rows = piece_at(slices, first_row, start);
        NW_TRY(work->keeps_logits ? NW_OK : project(work, slices, first_row, rows));
        float *teacher = logits_of(work, rows.first, NW_TEACHER),
              *student = logits_of(work, rows.first, NW_STUDENT);
#pragma omp parallel for schedule(static) num_threads(nw_scratch_threads(&work->scratch))
        for (int64_t panel = 0; panel < nw_panel_count(work->own.count); panel++) {
            const int64_t first = panel * NW_PANEL, count = nw_panel_tokens(work->own.count, panel);
            for (int64_t token = first; token < first + count; token++)
                subtract_probabilities(work->config, &work->tallies[token], rows.count,
                                       teacher + token * rows.count, student + token * rows.count,
                                       nw_scratch_mine(&work->scratch));
            nw_panel_from_rows(count, rows.count, teacher + first * rows.count,
                               nw_panel_at(work->differences, work->own.first / NW_PANEL + panel, 0));
        }
        const nw_tensor piece = nw_tensor_rows(&slices[NW_STUDENT], start, rows.count);
        const nw_linear linear = {.tokens = work->tokens,
                                  .input = work->differences,
                                  .layers = {{.weights = &piece}},
                                  .transposed = true,
                                  .precision = work->precision,
                                  .finish = rows.first == 0 ? NW_LINEAR_STORE : NW_LINEAR_ADD,
                                  .output = work->gradient};
        NW_TRY(nw_cluster_agree(work->team, nw_team_run(work->team, &work->scratch, linear)));
    }
    return NW_OK;
}

nw_status nw_divergence_gradient(nw_divergence *work, float weight, const nw_outer_values *student,
                                 const float *states, float *gradient, int64_t *norm_sums)
{
    const int64_t hidden = work->config->hidden;
    NW_TRY(nw_team_gather_panels(work->team, NW_OK, work->tokens, hidden, work->gradient));
    nw_panels_to_rows(work->tokens, hidden, work->gradient, gradient);
    for (int64_t at = 0; weight != 1 && at < work->tokens * hidden; at++)
        gradient[at] *= weight;
    const float *bias = student->values[NW_FINAL_NORM_BIAS];
    const int64_t gains = student->values[NW_FINAL_NORM] && nw_cluster_rank(work->team) == 0 ? hidden : 0;
#pragma omp parallel for schedule(static)
    for (int64_t j = 0; j < gains; j++) {
        double sum = 0;
        for (int64_t at = j; at < work->tokens * hidden; at += hidden)
            sum += (double)gradient[at] * (work->rows[at] - (bias ? bias[j] : 0));
        norm_sums[j] += nw_to_fixed(sum);
    }
    return nw_cluster_agree(work->team, nw_read_for_head_backward(student, work->tokens, states, gradient));
}
