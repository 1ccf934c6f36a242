/* Between the bytes of a block and its numbers, by the bit fields of its type. */
#include "encoding/blocks/rescale.h"

/* A field's numbers, in runs whose bits lie evenly spaced. It declares `first` and `bit`. */
#define FOR_EACH_RUN(field)                                                                                  \
    for (int first = 0, outer = (field)->start; first < (field)->count; outer += (field)->strides[2])        \
        for (int run = 0, bit = outer; run < (field)->runs[1] && first < (field)->count;                     \
             run++, first += (field)->runs[0], bit += (field)->strides[1])

typedef uint64_t sixteen_bytes __attribute__((vector_size(16)));

/* A field with a number in each byte of its runs, which are multiples of 16 long. Most codes lie so. */
static void read_long_runs(const nw_bit_field *field, const uint8_t *restrict bytes,
                           uint8_t *restrict numbers)
{
    const uint64_t each_byte = 0x0101010101010101, mask = ((1U << field->bits) - 1) * each_byte,
                   flipped = field->flipped * each_byte;
    FOR_EACH_RUN(field)
    {
        for (int i = 0; i < field->runs[0]; i += (int)sizeof(sixteen_bytes)) {
            sixteen_bytes stored, found;
            memcpy(&stored, bytes + (bit >> 3) + i, sizeof stored);
            memcpy(&found, numbers + first + i, sizeof found);
            found |= ((stored >> (bit & 7) & mask) ^ flipped) << field->shift;
            memcpy(numbers + first + i, &found, sizeof found);
        }
    }
}

static void read_field(const nw_bit_field *field, const uint8_t *restrict bytes, uint8_t *restrict numbers)
{
    const int length = field->runs[0], stride = field->strides[0], shift = field->shift;
    const unsigned mask = (1U << field->bits) - 1, flipped = field->flipped;
    if (stride == 8 && length % (int)sizeof(sixteen_bytes) == 0) {
        read_long_runs(field, bytes, numbers);
        return;
    }
    FOR_EACH_RUN(field)
    {
        for (int i = 0, at = bit; i < length; i++, at += stride) {
            const unsigned pair =
                bytes[at >> 3] | ((at & 7) + field->bits > 8 ? bytes[(at >> 3) + 1] << 8 : 0);
            numbers[first + i] |= (uint8_t)(((pair >> (at & 7) & mask) ^ flipped) << shift);
        }
    }
}

static void write_field(const nw_bit_field *field, const uint8_t *restrict numbers, uint8_t *restrict bytes)
{
    const int length = field->runs[0], stride = field->strides[0], shift = field->shift;
    const uint8_t mask = (uint8_t)((1U << field->bits) - 1), flipped = field->flipped;
    FOR_EACH_RUN(field)
    {
        uint8_t *to = bytes + bit / 8;
        const int low = bit % 8;
        if (stride == 8 && low + field->bits <= 8)
            for (int i = 0; i < length; i++)
                to[i] |= (uint8_t)((((numbers[first + i] >> shift) & mask) ^ flipped) << low);
        else
            for (int i = 0, at = low; i < length; i++, at += stride) {
                unsigned placed = (unsigned)(numbers[first + i] >> shift & mask) << at % 8;
                to[at / 8] |= (uint8_t)placed;
                if (placed >> 8)
                    to[at / 8 + 1] |= (uint8_t)(placed >> 8);
            }
    }
}

/* What is stored as 0. Q8_0's codes leave -128 unused. */
static int code_origin(const nw_block_format *format)
{
    return format->least_code == -127 ? -128 : format->least_code;
}

static float half_at(const uint8_t *bytes)
{
    return nw_from_f16((uint16_t)(bytes[0] | bytes[1] << 8));
}

static void put_half(float value, uint8_t *bytes)
{
    uint16_t half = nw_to_f16(value);
    bytes[0] = (uint8_t)half;
    bytes[1] = (uint8_t)(half >> 8);
}

static void unpack_points(const nw_block_format *format, const nw_block_fields *fields,
                          int8_t *restrict codes)
{
    const nw_grid *grid = format->grid;
    const int dim = grid->dim, bits = grid->bits, mask = (1 << bits) - 1;
    for (int vector = 0; vector * dim < NW_GGUF_BLOCK; vector++) {
        int point = grid->points[fields->codes[vector] | fields->high_points[vector] << 8];
        for (int k = 0; k < dim; k++, point >>= bits)
            codes[vector * dim + k] = grid->levels[point & mask];
    }
    for (int run = 0; run < NW_GGUF_BLOCK / 8; run++, codes += 8) {
        uint64_t signs = fields->signs[run], word;
        if (format->even_signs)
            signs |= (uint64_t)__builtin_parity((unsigned)signs) << 7;
        /* Spreads the bits to the low bits of 8 bytes, and negates those; no code is 0, so nothing carries.
         */
        uint64_t ones =
            ((signs * 0x0101010101010101ULL & 0x8040201008040201ULL) + 0x7F7F7F7F7F7F7F7FULL) >> 7 &
            0x0101010101010101ULL;
        memcpy(&word, codes, sizeof word);
        word = (word ^ ones * 0xFF) + ones;
        memcpy(codes, &word, sizeof word);
    }
}

static inline void take_scales(const nw_block_format *format, const nw_block_fields *fields,
                               nw_block_scales *scales)
{
    bool one_group = format->group == format->block;
    scales->scale = half_at(fields->scale);
    /* Q5_1 adds its minimum, where the others subtract theirs. */
    scales->min_scale = one_group ? -half_at(fields->min_scale) : half_at(fields->min_scale);
    for (int group = 0; group < NW_MAX_BLOCK_GROUPS; group++) {
        scales->steps[group] = (int8_t)(fields->steps[group] + format->least_step);
        scales->mins[group] = (int8_t)(one_group ? format->most_min : fields->mins[group]);
    }
}

void nw_gguf_unpack_scales(nw_gguf_type type, const uint8_t *bytes, nw_block_scales *scales)
{
    const nw_gguf_type_row *row = &nw_gguf_types[type];
    nw_block_fields fields;
    memset(&fields, 0, offsetof(nw_block_fields, codes));
    for (int at = 0; at < NW_MAX_BIT_FIELDS && row->fields[at].count; at++)
        if (row->fields[at].field < (int)offsetof(nw_block_fields, codes))
            read_field(&row->fields[at], bytes, (uint8_t *)&fields + row->fields[at].field);
    take_scales(&row->format, &fields, scales);
}

void nw_gguf_rescale(nw_gguf_type type, uint8_t *bytes, float factor, float minimum_factor)
{
    const nw_gguf_type_row *row = &nw_gguf_types[type];
    for (int at = 0; at < 1 + (row->format.most_min > 0); at++) {
        uint8_t *half = bytes + row->fields[at].start / 8;
        put_half(half_at(half) * (at == 0 ? factor : minimum_factor), half);
    }
}

void nw_gguf_unpack(nw_gguf_type type, const uint8_t *bytes, nw_block_scales *scales, int8_t *restrict codes)
{
    const nw_gguf_type_row *row = &nw_gguf_types[type];
    const nw_block_format *format = &row->format;
    const int block = format->block, origin = code_origin(format);
    nw_block_fields fields;
    memset(&fields, 0, format->grid ? sizeof fields : offsetof(nw_block_fields, codes) + (size_t)block);
    for (int at = 0; at < NW_MAX_BIT_FIELDS && row->fields[at].count; at++)
        read_field(&row->fields[at], bytes, (uint8_t *)&fields + row->fields[at].field);
    take_scales(format, &fields, scales);
    if (format->grid)
        unpack_points(format, &fields, codes);
    else if (format->levels)
        for (int j = 0; j < block; j++)
            codes[j] = format->levels[fields.codes[j]];
    else
        for (int j = 0; j < block; j++)
            codes[j] = (int8_t)(fields.codes[j] + origin);
}

/* How many of the first `count` rising levels lie below `code`. */
static inline uint8_t level_index(const int8_t *levels, int count, int8_t code)
{
    uint8_t index = 0;
    for (int level = 0; level < count; level++)
        index += levels[level] < code;
    return index;
}

static int point_number(const nw_grid *grid, int point)
{
    int number = 0;
    for (int step = grid->count / 2; step > 0; step /= 2)
        number += grid->points[number + step] <= point ? step : 0;
    return number;
}

static void pack_points(const nw_grid *grid, const int8_t *restrict codes, nw_block_fields *fields)
{
    uint8_t digits[NW_GGUF_BLOCK] = {0};
    for (int level = 0; level + 1 < grid->level_count; level++) {
        const int8_t bound = grid->levels[level];
        for (int j = 0; j < NW_GGUF_BLOCK; j++)
            digits[j] += (codes[j] > bound) | (codes[j] < -bound);
    }
    for (int vector = 0; vector * grid->dim < NW_GGUF_BLOCK; vector++) {
        int point = 0;
        for (int k = 0; k < grid->dim; k++)
            point |= digits[vector * grid->dim + k] << k * grid->bits;
        int number = point_number(grid, point);
        fields->codes[vector] = (uint8_t)number;
        fields->high_points[vector] = (uint8_t)(number >> 8);
    }
    for (int j = 0; j < NW_GGUF_BLOCK; j++)
        fields->signs[j / 8] |= (uint8_t)((codes[j] < 0) << j % 8);
}

void nw_gguf_pack(nw_gguf_type type, const nw_block_scales *scales, const int8_t *restrict codes,
                  uint8_t *bytes)
{
    const nw_gguf_type_row *row = &nw_gguf_types[type];
    const nw_block_format *format = &row->format;
    const int block = format->block, origin = code_origin(format);
    nw_block_fields fields = {0};
    put_half(scales->scale, fields.scale);
    put_half(format->group == block ? -scales->min_scale : scales->min_scale, fields.min_scale);
    for (int group = 0; group * format->group < block; group++) {
        fields.steps[group] = (uint8_t)(scales->steps[group] - format->least_step);
        fields.mins[group] = (uint8_t)scales->mins[group];
    }
    if (format->grid)
        pack_points(format->grid, codes, &fields);
    else if (format->levels)
        for (int j = 0; j < block; j++)
            fields.codes[j] = level_index(format->levels, NW_CODE_LEVELS, codes[j]);
    else
        for (int j = 0; j < block; j++)
            fields.codes[j] = (uint8_t)(codes[j] - origin);
    memset(bytes, 0, (size_t)row->bytes);
    for (int at = 0; at < NW_MAX_BIT_FIELDS && row->fields[at].count; at++)
        write_field(&row->fields[at], (const uint8_t *)&fields + row->fields[at].field, bytes);
}

bool nw_gguf_blocks_are_finite(nw_gguf_type type, const uint8_t *bytes, int64_t count)
{
    const nw_gguf_type_row *row = &nw_gguf_types[type];
    bool finite = true;
    /* The first fields of a type are its one or two f16 numbers. */
    for (int at = 0; at < 1 + (row->format.most_min > 0); at++) {
        const uint8_t *high_bytes = bytes + row->fields[at].start / 8 + 1;
        for (int64_t block = 0; block < count; block++)
            finite &= (high_bytes[block * row->bytes] & 0x7C) != 0x7C;
    }
    return finite;
}
