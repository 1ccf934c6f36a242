#include "sweep/experts/token_rows.h"

#include "sweep/experts/halves.h"

enum { LINE_FLOATS = NW_TOKEN_LABEL_BYTES / sizeof(float) };

int64_t nw_token_part_bytes(bool is_halved, int64_t values)
{
    return nw_round_up(is_halved ? 2 * nw_halves_for(values) : 4 * values, NW_TOKEN_LABEL_BYTES);
}

static int64_t part_floats(bool is_halved, int64_t values)
{
    return nw_token_part_bytes(is_halved, values) / (int64_t)sizeof(float);
}

int64_t nw_token_row_floats(bool is_halved, int64_t values)
{
    return LINE_FLOATS + part_floats(is_halved, values) + (int64_t)NW_MAX_TOKEN_PARTS * LINE_FLOATS;
}

static int64_t start_of_part(const nw_dispatch_request *request, bool is_halved, int part)
{
    int64_t start = LINE_FLOATS;
    for (int before = 0; before < part; before++)
        start += part_floats(is_halved, request->parts[before].floats.count);
    return start;
}

nw_token_rows nw_token_rows_of(const nw_sweep *sweep, const nw_dispatch_request *request, bool are_halved)
{
    return (nw_token_rows){sweep, request, are_halved,
                           start_of_part(request, are_halved, NW_MAX_TOKEN_PARTS)};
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
                             uint16_t *halves)
{
    const nw_range place = place_in_window(rows, part, token);
    const float *kept = kept_here(rows, part, token);
    float read[NW_HALVES_RUN];
    for (int64_t done = 0; done < place.count; done += NW_HALVES_RUN) {
        const nw_range piece = {place.first + done, nw_min(NW_HALVES_RUN, place.count - done)};
        NW_TRY(kept ? NW_OK : nw_states_get_part(part->states, token->window, piece, read));
        nw_to_halves(kept ? kept + done : read, piece.count, halves + nw_halves_for(done));
    }
    return NW_OK;
}

nw_status nw_fill_token_row(const nw_token_rows *rows, const nw_routed *token, bool stays, float *row)
{
    memcpy(row, token, sizeof *token);
    for (int index = 0; index < NW_MAX_TOKEN_PARTS && rows->request->parts[index].states; index++) {
        const nw_token_part *part = &rows->request->parts[index];
        float *values = row + start_of_part(rows->request, rows->are_halved, index);
        if (rows->are_halved)
            NW_TRY(narrow_part(rows, part, token, (void *)values));
        else if (!(stays && kept_here(rows, part, token)))
            NW_TRY(
                nw_states_get_part(part->states, token->window, place_in_window(rows, part, token), values));
    }
    return NW_OK;
}

const float *nw_part_of_row(const nw_token_rows *rows, int part, float *row)
{
    const nw_routed token = nw_token_of_row(row);
    const float *kept = rows->are_halved ? NULL : kept_here(rows, &rows->request->parts[part], &token);
    return kept ? kept : row + start_of_part(rows->request, false, part);
}

void nw_widen_token_row(const nw_token_rows *rows, const float *row, float *widened)
{
    memcpy(widened, row, sizeof(nw_routed));
    for (int part = 0; part < NW_MAX_TOKEN_PARTS; part++)
        nw_from_halves((const void *)(row + start_of_part(rows->request, true, part)),
                       rows->request->parts[part].floats.count,
                       widened + start_of_part(rows->request, false, part));
}

void nw_narrow_output(const nw_token_rows *rows, float *widened, float *row)
{
    nw_to_halves(nw_output_in_row(widened), rows->request->parts[0].floats.count,
                 (void *)nw_output_in_row(row));
}

nw_status nw_add_output(const nw_token_rows *rows, float *row, float factor, nw_states *states,
                        int64_t window, nw_range floats)
{
    if (!rows->are_halved)
        return nw_states_add_part(states, window, floats, factor, nw_output_in_row(row));
    const uint16_t *halves = (const void *)nw_output_in_row(row);
    float widened[NW_HALVES_RUN];
    for (int64_t done = 0; done < floats.count; done += NW_HALVES_RUN) {
        const nw_range piece = {floats.first + done, nw_min(NW_HALVES_RUN, floats.count - done)};
        nw_from_halves(halves + nw_halves_for(done), piece.count, widened);
        NW_TRY(nw_states_add_part(states, window, piece, factor, widened));
    }
    return NW_OK;
}
