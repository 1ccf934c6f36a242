#include "sweep/experts/token_rows.h"

enum { LINE_FLOATS = NW_TOKEN_LABEL_BYTES / sizeof(float) };

/* Values change their type so many at a time, on the stack. */
enum { PIECE = 4096 };

static int64_t floats_for(nw_dtype type, int64_t values)
{
    return nw_ceil_div(values * nw_dtype_bytes(type), sizeof(float));
}

int64_t nw_token_row_floats(nw_dtype type, int64_t values)
{
    return LINE_FLOATS + floats_for(type, values) + (int64_t)NW_MAX_TOKEN_PARTS * LINE_FLOATS;
}

static int64_t start_of_part(const nw_dispatch_request *request, nw_dtype type, int part)
{
    int64_t start = LINE_FLOATS;
    for (int before = 0; before < part; before++)
        start += nw_round_up(floats_for(type, request->parts[before].floats.count), LINE_FLOATS);
    return start;
}

nw_token_rows nw_token_rows_of(const nw_sweep *sweep, const nw_dispatch_request *request, nw_dtype type)
{
    return (nw_token_rows){sweep, request, type, start_of_part(request, type, NW_MAX_TOKEN_PARTS)};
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

static nw_status narrow_part(const nw_token_rows *rows, const nw_token_part *part, const nw_routed *token,
                             float *narrowed)
{
    const nw_range place = place_in_window(rows, part, token);
    const float *kept = kept_here(rows, part, token);
    float read[PIECE];
    for (int64_t done = 0; done < place.count; done += PIECE) {
        const nw_range piece = {place.first + done, nw_min(PIECE, place.count - done)};
        NW_TRY(kept ? NW_OK : nw_states_get_part(part->states, token->window, piece, read));
        nw_narrow(rows->type, kept ? kept + done : read, piece.count,
                  narrowed + floats_for(rows->type, done));
    }
    return NW_OK;
}

nw_status nw_fill_token_row(const nw_token_rows *rows, const nw_routed *token, bool stays, float *row)
{
    memcpy(row, token, sizeof *token);
    for (int index = 0; index < NW_MAX_TOKEN_PARTS && rows->request->parts[index].states; index++) {
        const nw_token_part *part = &rows->request->parts[index];
        float *values = row + start_of_part(rows->request, rows->type, index);
        if (rows->type != NW_F32)
            NW_TRY(narrow_part(rows, part, token, values));
        else if (!(stays && kept_here(rows, part, token)))
            NW_TRY(
                nw_states_get_part(part->states, token->window, place_in_window(rows, part, token), values));
    }
    return NW_OK;
}

const float *nw_part_of_row(const nw_token_rows *rows, int part, float *row)
{
    const nw_routed token = nw_token_of_row(row);
    const float *kept = rows->type == NW_F32 ? kept_here(rows, &rows->request->parts[part], &token) : NULL;
    return kept ? kept : row + start_of_part(rows->request, NW_F32, part);
}

void nw_widen_token_row(const nw_token_rows *rows, const float *row, float *widened)
{
    memcpy(widened, row, sizeof(nw_routed));
    for (int part = 0; part < NW_MAX_TOKEN_PARTS; part++)
        nw_widen(rows->type, row + start_of_part(rows->request, rows->type, part),
                 rows->request->parts[part].floats.count,
                 widened + start_of_part(rows->request, NW_F32, part));
}

void nw_narrow_output(const nw_token_rows *rows, float *widened, float *row)
{
    nw_narrow(rows->type, nw_output_in_row(widened), rows->request->parts[0].floats.count,
              nw_output_in_row(row));
}

nw_status nw_add_output(const nw_token_rows *rows, float *row, float factor, nw_states *states,
                        int64_t window, nw_range floats)
{
    if (rows->type == NW_F32)
        return nw_states_add_part(states, window, floats, factor, nw_output_in_row(row));
    float widened[PIECE];
    for (int64_t done = 0; done < floats.count; done += PIECE) {
        const nw_range piece = {floats.first + done, nw_min(PIECE, floats.count - done)};
        nw_widen(rows->type, nw_output_in_row(row) + floats_for(rows->type, done), piece.count, widened);
        NW_TRY(nw_states_add_part(states, window, piece, factor, widened));
    }
    return NW_OK;
}
