#include <math.h>

#include "api/handles.h"
#include "kernels/matvec/matvec.h"
#include "kernels/tier.h"
#include "method/compress.h"
#include "request/request.h"
#include "store/bounds.h"

/* A nowag_matrix is an nw_packed under its public name. */
static const nw_packed *packed(const nowag_matrix *matrix)
{
    return (const nw_packed *)matrix;
}

nw_status nw_api_wrap(nw_tensor *tensor, nowag_matrix **matrix)
{
    nw_packed *made = NULL;
    nw_tier tier;
    nw_status status = nw_tier_available(&tier);
    if (status == NW_OK)
        status = nw_packed_create(tensor, &made);
    nw_tensor_free(tensor);
    *matrix = (nowag_matrix *)made;
    return status;
}

static nw_status check_options(const nw_request *request)
{
    for (const nw_option *option = nw_options; option->name; option++) {
        if (!(request->given & nw_option_bit(option)) || nw_option_is_setting(option) ||
            option == nw_option_find("seed"))
            continue;
        if (option->operand)
            return nw_fail(NW_BAD_INPUT, "\"%.200s\" is no option; options start with --",
                           request->job.model);
        return nw_fail(NW_BAD_INPUT, "--%s does not apply to one matrix; use nowag_run", option->name);
    }
    if (request->job.recipe.settings.refine)
        return nw_fail(NW_BAD_INPUT, "--refine needs more than the squares of the inputs; use nowag_run");
    return nw_settings_check(&request->job.recipe.settings);
}

static nw_status read_options(const char *const *options, nw_problem *problem)
{
    int count = nw_api_count_words(options);
    const char **words = nw_alloc(count + 1, sizeof *words);
    if (!words)
        return NW_FAILED;
    words[0] = nw_commands[NW_COMMAND_COMPRESS].name;
    for (int i = 0; i < count; i++)
        words[i + 1] = options[i];
    nw_request request;
    nw_status status = nw_request_parse(count + 1, words, &request);
    if (status == NW_OK)
        status = check_options(&request);
    problem->settings = request.job.recipe.settings;
    problem->seed = (uint64_t)request.job.sweep.seed;
    nw_request_free(&request);
    nw_free((void *)words);
    return status;
}

static nw_status check_arrays(const float *weights, int64_t rows, int64_t columns, const double *squares)
{
    if (rows < 1 || columns < 1 || rows > NW_MAX_WEIGHT_SIDE || columns > NW_MAX_WEIGHT_SIDE)
        return nw_fail(NW_BAD_INPUT, "a matrix of %lld x %lld: each side must be from 1 to %lld",
                       (long long)rows, (long long)columns, (long long)NW_MAX_WEIGHT_SIDE);
    if (!nw_all_finite(NW_F32, weights, rows * columns))
        return nw_fail(NW_BAD_INPUT, "the weights hold a value that is not finite");
    for (int64_t column = 0; column < columns; column++)
        if (!isfinite(squares[column]) || squares[column] < 0)
            return nw_fail(NW_BAD_INPUT, "squares[%lld] is %g; a sum of squares is finite and not negative",
                           (long long)column, squares[column]);
    return NW_OK;
}

int nowag_matrix_compress(const float *weights, int64_t rows, int64_t columns, const double *squares,
                          const char *const *options, nowag_matrix **matrix)
{
    if (matrix)
        *matrix = NULL;
    if (!weights || !squares || !matrix)
        return nw_fail(NW_BAD_INPUT, "nowag_matrix_compress: only the options may be NULL");
    nw_tensor dense, result;
    nw_problem problem = {.name = "the matrix", .weights = &dense, .squares = squares};
    NW_TRY(read_options(options, &problem));
    NW_TRY(check_arrays(weights, rows, columns, squares));
    /* A copy, since a tensor's readers may look past its end. */
    NW_TRY(nw_tensor_alloc(
        &dense, &(nw_layout){.encoding = NW_DENSE, .dtype = NW_F32, .rows = rows, .columns = columns}));
    memcpy(dense.values, weights, (size_t)(rows * columns) * sizeof *weights);
    nw_outcome outcome;
    nw_status status = nw_compress_matrix(nw_cluster_alone(), &problem, &result, &outcome);
    nw_tensor_free(&dense);
    NW_TRY(status);
    return nw_api_wrap(&result, matrix);
}

int nowag_matrix_multiply(const nowag_matrix *matrix, const float *x, float *y)
{
    if (!matrix || !x || !y)
        return nw_fail(NW_BAD_INPUT, "nowag_matrix_multiply: an argument is NULL");
    return nw_matvec(packed(matrix), x, y);
}

int64_t nowag_matrix_rows(const nowag_matrix *matrix)
{
    return matrix ? nw_packed_layout(packed(matrix))->rows : 0;
}

int64_t nowag_matrix_columns(const nowag_matrix *matrix)
{
    return matrix ? nw_packed_layout(packed(matrix))->columns : 0;
}

int64_t nowag_matrix_bytes(const nowag_matrix *matrix)
{
    return matrix ? nw_packed_bytes(packed(matrix)) : 0;
}

void nowag_matrix_free(nowag_matrix *matrix)
{
    nw_packed_release((nw_packed *)matrix);
}
