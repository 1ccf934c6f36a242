/* Reading a matrix that does not lie in a folder as it does in memory. All calls are local, and check
 * nothing. */
#pragma once

#include "store/entry.h"

/* Reads bytes of one of the folder's weight files. */
typedef struct {
    nw_status (*read)(void *context, int64_t file, int64_t offset, int64_t size, void *bytes);
    void *context;
} nw_file_reader;

/* Where one array of a quantized matrix lies. */
typedef struct {
    const nw_element *element; /* NULL if the matrix has no such array */
    int64_t file, offset;
    int64_t line_bytes;
    int64_t rows_sharing; /* how many consecutive rows of the matrix share one line of it */
} nw_array_place;

struct nw_packing {
    nw_layout layout;
    nw_array_place codes, scales; /* without scales, the rows lie as they do in memory */
    nw_array_place extra;         /* zero points, MLX's biases, or the last factor of NVFP4 */
    nw_array_place input_scale;   /* NVFP4's, where inputs are rounded */
    bool divides;                 /* by that factor */
    /* The arrays may hold several matrices. Row i of this one is row first_row + i * row_step of theirs. */
    int64_t first_row, row_step;
};

/* Fills `rows`, which has the packing's layout but for its height, from row `first` on. */
nw_status nw_packing_read_rows(const nw_packing *packing, nw_file_reader reader, int64_t first,
                               nw_tensor *rows);

/* Some bytes of the f32 matrix that it stands for, which may begin and end within an element. */
nw_status nw_packing_read_bytes(const nw_packing *packing, nw_file_reader reader, int64_t offset,
                                int64_t size, uint8_t *bytes);

/* The same for the elements of an entry with `strides`. */
nw_status nw_strided_read_bytes(const nw_entry *entry, nw_file_reader reader, int64_t offset, int64_t size,
                                uint8_t *bytes);

/* Tells `lister` each stretch of a file that holds some of a folder's entry, with NULL for the bytes. */
void nw_list_parts(const nw_entry *entry, nw_file_reader lister);
