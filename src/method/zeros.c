#include "method/zeros.h"

#include "encoding/encoding.h"
#include "encoding/scheme.h"
#include "method/blocks/blocks.h"

int64_t nw_count_zeros(const nw_tensor *tensor, nw_range rows)
{
    enum { RUN = 256 };
    const int64_t columns = tensor->layout.columns;
    int64_t zeros = 0;
#pragma omp parallel for schedule(static) reduction(+ : zeros)
    for (int64_t row = rows.first; row < rows.first + rows.count; row++)
        for (int64_t first = 0; first < columns; first += RUN) {
            float values[RUN];
            const int64_t count = nw_min(RUN, columns - first);
            nw_encoding_of(&tensor->layout)->widen(tensor, row, first, count, values);
            for (int64_t j = 0; j < count; j++)
                zeros += values[j] == 0;
        }
    return zeros;
}

bool nw_is_pruned(nw_cluster *cluster, const nw_tensor *weights)
{
    if (weights->layout.encoding != NW_DENSE)
        return weights->layout.encoding == NW_SPARSE;
    int64_t zeros = nw_count_zeros(weights, nw_own_rows(cluster, weights->layout.rows));
    nw_cluster_sum(cluster, &zeros, 1);
    return nw_shows_pruning(zeros, weights->layout.rows * weights->layout.columns);
}

bool nw_holds_zeros(const nw_layout *layout)
{
    if (nw_scheme_of(layout))
        return !nw_scheme_of(layout)->is_mlx;
    if (!nw_has_gguf_type(layout) && layout->encoding != NW_INTEGER)
        return layout->encoding != NW_VQ;
    const nw_block_format format = nw_block_format_of(layout);
    return !format.levels && !format.grid && !format.most_min;
}
