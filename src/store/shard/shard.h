/* Tensors and side files as the arrays of a shard. */
#pragma once

#include "store/manifest.h"
#include "store/shard/container.h"

/* The one array of a plain entry, and that of a side file. */
nw_array nw_plain_array(const nw_entry *entry);
nw_array nw_side_file_array(const char *name, int64_t size);

nw_status nw_shard_write_array(nw_container *container, const nw_array *array, const void *bytes);
nw_status nw_shard_write_tensor(nw_container *container, const char *name, const nw_tensor *tensor);

/* Allocates `tensor` and reads rows [first, first + count) of a weight into it, unchecked. NW_BAD_INPUT for
 * rows that it lacks, or for some but not all of a layout without even rows. */
nw_status nw_shard_read_rows(nw_container *container, const nw_entry *entry, int64_t first, int64_t count,
                             nw_tensor *tensor);

/* The same from any place that holds the arrays. The reader is as nw_container_read. */
typedef nw_status nw_array_reader(void *context, const nw_array *array, int64_t offset, int64_t size,
                                  void *bytes);
nw_status nw_read_rows_of_arrays(nw_array_reader *read, void *context, const nw_entry *entry, int64_t first,
                                 int64_t count, nw_tensor *tensor);

/* NW_BAD_INPUT if the file of `record` is missing, has another size or, with `by_hash`, other bytes. */
nw_status nw_shard_check(const char *folder, const json_t *record, bool by_hash);

/* The item called `name` in the record's "tensors" or "side_files", or NULL. */
const json_t *nw_shard_find(const json_t *record, const char *list, const char *name);
