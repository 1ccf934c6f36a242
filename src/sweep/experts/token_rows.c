#include "sweep/experts/token_rows.h"

/* The label is a cache line, and so is the step between parts. */
enum { LINE_FLOATS = 16 };

int64_t nw_token_row_floats(int64_t part_floats)
{
    return LINE_FLOATS + part_floats + NW_MAX_TOKEN_PARTS * (LINE_FLOATS - 1);
}

static int64_t start_of_part(const nw_dispatch_request *request, int part)
{
    int64_t start = LINE_FLOATS;
    for (int before = 0; before < part; before++)
        start += nw_round_up(request->parts[before].floats.count, LINE_FLOATS);
    return start;
}

nw_token_rows nw_token_rows_of(const nw_sweep *sweep, const nw_dispatch_request *request)
{
    return (nw_token_rows){sweep, request, start_of_part(request, NW_MAX_TOKEN_PARTS)};
}

nw_routed nw_token_of_row(const float *row)
{
    nw_routed token;
    memcpy(&token, row, sizeof token);
    return token;
}

float *nw_output_in_row(float *row)
{
    return row + LINE_FLOATS;
}

static nw_range place_in_window(const nw_token_rows *rows, const nw_token_part *part, const nw_routed *token)
{
    const int64_t token_floats = part->states->floats / rows->sweep->extent.length;
    return (nw_range){token->position * token_floats + part->floats.first, part->floats.count};
}

/* NULL unless this rank keeps that part of the token in memory. */
static const float *kept_here(const nw_token_rows *rows, const nw_token_part *part, const nw_routed *token)
{
    const float *window = token->window % part->states->ranks == part->states->rank
                              ? nw_states_in_place(part->states, token->window)
                              : NULL;
    return window ? window + place_in_window(rows, part, token).first : NULL;
}

nw_status nw_fill_token_row(const nw_token_rows *rows, const nw_routed *token, bool stays, float *row)
{
    memcpy(row, token, sizeof *token);
    for (int index = 0; index < NW_MAX_TOKEN_PARTS; index++) {
        const nw_token_part *part = &rows->request->parts[index];
        if (part->states && !(stays && kept_here(rows, part, token)))
            NW_TRY(nw_states_get_part(part->states, token->window, place_in_window(rows, part, token),
                                      row + start_of_part(rows->request, index)));
    }
    return NW_OK;
}

const float *nw_part_of_row(const nw_token_rows *rows, int part, float *row)
{
    const nw_routed token = nw_token_of_row(row);
    const float *kept = kept_here(rows, &rows->request->parts[part], &token);
    return kept ? kept : row + start_of_part(rows->request, part);
}
