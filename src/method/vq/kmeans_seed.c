/* The first centroids.
 *
 * K-means++ picks each centroid with a chance in proportion to a point's distance from those before it.
 * Keeping every distance current would cost points * centroids. Here they are refreshed by tree search only
 * now and then: a point is proposed by its stale distance, and accepted with the chance current / stale,
 * which gives the same distribution. Every rank holds the whole sample. Ranks and threads divide the
 * refreshes, and the comparing of a batch of proposals with the centroids before it. */
#include <math.h>

#include "base/stop.h"
#include "method/vq/kmeans_state.h"
#include "method/vq/tree.h"

enum {
    POINTS_PER_CENTROID = 16,
    LEAST_POINTS = 16384,
    SPARE_REJECTIONS = 64,
    MOST_FRESH = 2048, /* centroids between refreshes; each proposal is compared with them all */
    BLOCK = 64,
    BATCH = 256,
};

typedef struct {
    int64_t group, first_row, count;
} sample_tile;

/* Tile t has the slots from t * tile_rows on; those past its count have no distance. */
typedef struct {
    nw_kmeans *state;
    int64_t tile_count, tile_rows, slots;
    sample_tile *tiles;
    float *values;      /* [slots, dim] */
    float *distances;   /* [slots], to the nearest of the first `refreshed` centroids */
    double *cumulative; /* [slots], of the distances as losses */
    float *fresh;       /* [dim, MOST_FRESH], the centroids since then */
    int64_t *offsets;   /* [ranks + 1], each rank's bytes of `distances` */
    int64_t chosen, refreshed;
    uint64_t key, draws;
} seeding;

int64_t nw_kmeans_seed_points(int64_t centroids)
{
    return nw_max(centroids * POINTS_PER_CENTROID, LEAST_POINTS);
}

/* A sample's size varies, and short tiles leave slots empty. */
static int64_t most_slots(int64_t centroids)
{
    return 3 * nw_kmeans_seed_points(centroids);
}

static float *allocate_for_merging(nw_pool *pool, int64_t count)
{
    return nw_pool_alloc(pool, count / 2 + NW_MAX_DIM, sizeof(int64_t));
}

/* For a sample whose tile_count and tile_rows are set. */
static void set_up(seeding *seed, nw_pool *pool, int dim, int ranks)
{
    seed->slots = seed->tile_count * seed->tile_rows;
    seed->tiles = NW_NEW(pool, sample_tile, seed->tile_count);
    seed->values = allocate_for_merging(pool, seed->slots * dim);
    seed->distances = NW_NEW(pool, float, seed->slots);
    seed->cumulative = NW_NEW(pool, double, seed->slots);
    seed->fresh = NW_NEW(pool, float, (int64_t)MOST_FRESH *dim);
    seed->offsets = NW_NEW(pool, int64_t, ranks + 1);
}

/* For the largest sample. The random picks, which come first, take less. */
int64_t nw_kmeans_seed_bytes(int64_t total_rows, int64_t centroids, int dim)
{
    seeding seed = {.tile_rows = nw_min(NW_TILE_ROWS, total_rows)};
    seed.tile_count = most_slots(centroids) / seed.tile_rows;
    nw_pool counter = NW_COUNTING_POOL;
    set_up(&seed, &counter, dim, 1);
    nw_tree_alloc(&counter, MOST_FRESH, dim);
    return counter.bytes;
}

static void copy_own_rows(const nw_points *points, sample_tile tile, float *values)
{
    int64_t first = nw_max(tile.first_row, points->rows.first);
    int64_t count = nw_min(tile.first_row + tile.count, points->rows.first + points->rows.count) - first;
    if (count > 0)
        memcpy(values + (first - tile.first_row) * points->dim,
               points->values + nw_kmeans_position(points, tile.group, first) * points->dim,
               (size_t)(count * points->dim) * sizeof(float));
}

/* One point from each of `count` equal stretches of the matrix, so that none is picked twice. */
static nw_status pick_at_random(nw_kmeans *state, uint64_t key)
{
    const nw_points *points = state->points;
    int64_t count = state->codebook->count, total = points->total_rows * points->groups;
    nw_pool pool = {0};
    float *picks = allocate_for_merging(&pool, count * points->dim);
    nw_status status = nw_cluster_agree(state->cluster, nw_pool_status(&pool));
    if (status == NW_OK) {
        for (int64_t i = 0; i < count; i++) {
            int64_t first = i * total / count, length = nw_max(1, (i + 1) * total / count - first);
            int64_t pick = first + (int64_t)(nw_random(key, (uint64_t)i) % (uint64_t)length);
            copy_own_rows(points, (sample_tile){pick / points->total_rows, pick % points->total_rows, 1},
                          picks + i * points->dim);
        }
        nw_cluster_merge(state->cluster, picks, 4 * count * points->dim);
        memcpy(state->codebook->centroids, picks, (size_t)(count * points->dim) * sizeof(float));
    }
    nw_pool_free(&pool);
    return status;
}

/* Returns how many tiles the sample has. `tiles` may be NULL. */
static int64_t list_tiles(const seeding *seed, sample_tile *tiles)
{
    const nw_points *points = seed->state->points;
    int64_t count = 0, most = most_slots(seed->state->codebook->count) / seed->tile_rows;
    for (int64_t first = 0; first < points->total_rows; first += NW_TILE_ROWS)
        for (int64_t group = 0; group < points->groups && count < most; group++) {
            if (!nw_kmeans_sampled(seed->state, group, first / NW_TILE_ROWS))
                continue;
            if (tiles)
                tiles[count] = (sample_tile){group, first, nw_min(NW_TILE_ROWS, points->total_rows - first)};
            count++;
        }
    return count;
}

static void gather_sample(seeding *seed)
{
    const nw_points *points = seed->state->points;
    nw_cluster *cluster = seed->state->cluster;
    list_tiles(seed, seed->tiles);
    for (int64_t t = 0; t < seed->tile_count; t++) {
        copy_own_rows(points, seed->tiles[t], seed->values + t * seed->tile_rows * points->dim);
        for (int64_t i = 0; i < seed->tiles[t].count; i++)
            seed->distances[t * seed->tile_rows + i] = INFINITY;
    }
    nw_cluster_merge(cluster, seed->values, 4 * seed->slots * points->dim);
    for (int rank = 0; rank < nw_cluster_size(cluster); rank++)
        seed->offsets[rank + 1] =
            seed->offsets[rank] + nw_cluster_share(cluster, rank, seed->tile_count, 1).count *
                                      seed->tile_rows * (int64_t)sizeof(float);
}

static void refresh_tile(seeding *seed, const nw_tree *tree, int64_t t)
{
    uint16_t indices[NW_TILE_ROWS] = {0};
    float found[NW_TILE_ROWS], *distances = seed->distances + t * seed->tile_rows;
    nw_tree_search_roots(tree, seed->values + t * seed->tile_rows * seed->state->points->dim,
                         seed->tiles[t].count, seed->state->groups[seed->tiles[t].group].roots, indices,
                         found);
    for (int64_t i = 0; i < seed->tiles[t].count; i++)
        distances[i] = found[i] < distances[i] ? found[i] : distances[i];
}

static nw_status refresh_own_tiles(seeding *seed)
{
    nw_kmeans *state = seed->state;
    nw_pool pool = {0};
    nw_tree *tree = nw_tree_alloc(&pool, seed->chosen - seed->refreshed, state->points->dim);
    const nw_status status = nw_cluster_agree(state->cluster, nw_pool_status(&pool));
    if (status != NW_OK) {
        nw_pool_free(&pool);
        return status;
    }
    nw_build_tree_together(state->cluster, tree,
                           state->codebook->centroids + seed->refreshed * state->points->dim);
    nw_range own = nw_cluster_share(state->cluster, nw_cluster_rank(state->cluster), seed->tile_count, 1);
#pragma omp parallel for schedule(dynamic)
    for (int64_t t = own.first; t < own.first + own.count; t++)
        if (!nw_stop_requested())
            refresh_tile(seed, tree, t);
    nw_pool_free(&pool);
    return nw_stop_status();
}

static nw_status refresh(seeding *seed)
{
    NW_TRY(nw_cluster_agree(seed->state->cluster, refresh_own_tiles(seed)));
    nw_cluster_gather(seed->state->cluster, seed->distances, seed->offsets, true);
    seed->refreshed = seed->chosen;
    double total = 0;
    for (int64_t t = 0; t < seed->tile_count; t++) {
        const nw_kmeans_group *group = seed->state->groups + seed->tiles[t].group;
        double unit = group->loss_unit / group->rate;
        for (int64_t slot = t * seed->tile_rows; slot < (t + 1) * seed->tile_rows; slot++)
            seed->cumulative[slot] = total += seed->distances[slot] * unit;
    }
    return NW_OK;
}

static double draw(seeding *seed)
{
    return nw_random_unit(seed->key, seed->draws++);
}

/* The first slot whose cumulative loss exceeds a random share of the total. */
static int64_t propose(const seeding *seed, uint64_t draw_index)
{
    double target = nw_random_unit(seed->key, draw_index) * seed->cumulative[seed->slots - 1];
    int64_t low = 0;
    for (int64_t count = seed->slots; count > 1; count -= count / 2)
        low += seed->cumulative[low + count / 2 - 1] <= target ? count / 2 : 0;
    return low;
}

/* Whether proposal number `draw_index`, which takes that draw and the next, is too near a fresh centroid from
 * the `from`-th on. */
static bool is_rejected(const seeding *seed, uint64_t draw_index, int64_t slot, int64_t from)
{
    const float limit = (float)(nw_random_unit(seed->key, draw_index + 1) * seed->distances[slot]);
    int dim = seed->state->points->dim;
    const float *roots = seed->state->groups[seed->tiles[slot / seed->tile_rows].group].roots;
    int64_t count = seed->chosen - seed->refreshed;
    for (int64_t first = from / BLOCK * BLOCK; first < count; first += BLOCK) {
        float sums[BLOCK] = {0};
        for (int j = 0; j < dim; j++) {
            const float *fresh = seed->fresh + (int64_t)j * MOST_FRESH + first;
            float root = roots[j], value = seed->values[slot * dim + j] * root;
            for (int i = 0; i < BLOCK; i++)
                sums[i] += (fresh[i] * root - value) * (fresh[i] * root - value);
        }
        int within = 0, valid = (int)nw_min(BLOCK, count - first);
        for (int i = 0; i < valid; i++)
            within |= sums[i] <= limit;
        if (within)
            return true;
    }
    return false;
}

static void choose(seeding *seed, int64_t slot)
{
    int dim = seed->state->points->dim;
    for (int j = 0; j < dim; j++) {
        seed->state->codebook->centroids[seed->chosen * dim + j] = seed->values[slot * dim + j];
        seed->fresh[(int64_t)j * MOST_FRESH + seed->chosen - seed->refreshed] = seed->values[slot * dim + j];
    }
    seed->chosen++;
}

/* Picks until the distances are too stale. The first proposal is always accepted. */
static void choose_round(seeding *seed)
{
    int64_t end = nw_min(seed->state->codebook->count, seed->chosen + nw_min(MOST_FRESH, 3 * seed->chosen));
    int64_t rejections = 4 * (end - seed->chosen) + SPARE_REJECTIONS;
    while (seed->chosen < end && rejections > 0) {
        nw_cluster *cluster = seed->state->cluster;
        int32_t slots[BATCH]; /* -1 for a proposal that the centroids before the batch reject */
        const int64_t count = nw_min(BATCH, end - seed->chosen + BLOCK),
                      compared = seed->chosen - seed->refreshed;
        const nw_range own = nw_cluster_share(cluster, nw_cluster_rank(cluster), count, 1);
#pragma omp parallel for schedule(static) if (own.count * compared > 1 << 15)
        for (int64_t i = own.first; i < own.first + own.count; i++) {
            const int64_t slot = propose(seed, seed->draws + 2 * (uint64_t)i);
            slots[i] = is_rejected(seed, seed->draws + 2 * (uint64_t)i, slot, 0) ? -1 : (int32_t)slot;
        }
        nw_cluster_gather_shares(cluster, slots, count, 1, sizeof *slots, true);
        for (int64_t i = 0; i < count && seed->chosen < end && rejections > 0; i++, seed->draws += 2)
            if (slots[i] < 0 || is_rejected(seed, seed->draws, slots[i], compared))
                rejections--;
            else
                choose(seed, slots[i]);
    }
}

/* Once the sample has no loss left, the remaining centroids stay the random picks that they were. */
static nw_status choose_all(seeding *seed)
{
    gather_sample(seed);
    int64_t first_tile = (int64_t)(draw(seed) * (double)seed->tile_count);
    choose(seed,
           first_tile * seed->tile_rows + (int64_t)(draw(seed) * (double)seed->tiles[first_tile].count));
    while (seed->chosen < seed->state->codebook->count) {
        NW_TRY(refresh(seed));
        if (seed->cumulative[seed->slots - 1] == 0)
            break;
        choose_round(seed);
    }
    return NW_OK;
}

nw_status nw_kmeans_seed(nw_kmeans *state, nw_init init)
{
    const nw_points *points = state->points;
    NW_TRY(pick_at_random(state, nw_random(~state->key, 0)));
    if (init == NW_INIT_RANDOM)
        return NW_OK;
    seeding seed = {.state = state,
                    .key = nw_random(~state->key, 1),
                    .tile_rows = nw_min(NW_TILE_ROWS, points->total_rows)};
    nw_kmeans_next_sample(state, (double)nw_kmeans_seed_points(state->codebook->count) /
                                     (double)(points->total_rows * points->groups));
    seed.tile_count = list_tiles(&seed, NULL);
    if (seed.tile_count == 0)
        return NW_OK;
    nw_pool pool = {0};
    set_up(&seed, &pool, points->dim, nw_cluster_size(state->cluster));
    nw_status status = nw_cluster_agree(state->cluster, nw_pool_status(&pool));
    if (status == NW_OK)
        status = choose_all(&seed);
    nw_pool_free(&pool);
    return status;
}

double nw_kmeans_seeding_bytes(const nw_layout *layout, nw_init init)
{
    const int64_t points =
        nw_min(nw_kmeans_seed_points(layout->centroids), layout->rows * nw_subvectors_per_row(layout));
    if (init == NW_INIT_RANDOM)
        return 8 * (double)(layout->centroids * layout->dim);
    /* Each round of new centroids, which triple at first, gathers every point's distance. */
    const double rounds =
        log2((double)nw_min(layout->centroids, MOST_FRESH)) / 2 + (double)layout->centroids / MOST_FRESH;
    return 8 * (double)((layout->centroids + points) * layout->dim) + 4 * (double)points * rounds;
}
