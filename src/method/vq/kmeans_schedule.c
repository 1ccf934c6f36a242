/* The schedules.
 *
 * Plain iterations crawl, and lodge in the first minimum that they meet. The fast schedule spends most of its
 * steps on small rotating samples, whose noise shakes the centroids out of shallow minima. The samples grow
 * as it goes, and steps overshoot once they are large enough to trust. What a step achieves depends on the
 * points that each centroid sees, so that is how samples are sized: the larger the matrix, the smaller their
 * share of it. The constants come from trials on real and synthetic matrices. */
#include <math.h>

#include "method/vq/kmeans_state.h"

#define FIRST_PER_CENTROID 8.0
#define AMPLE_PER_CENTROID 1024.0 /* the noise of such a mean adds about 0.1% to the loss */
#define LEAST_SAMPLE 4096.0
#define AMPLE_SAMPLE 262144.0
#define LARGEST_ROAMING_SHARE 0.5
#define ROAMING_RELAXATION 1.25
#define SETTLING_RELAXATION 1.6
#define FULL_RELAXATION 1.9

nw_kmeans_plan nw_kmeans_make_plan(const nw_kmeans_settings *settings, int64_t total_points,
                                   int64_t centroids)
{
    nw_kmeans_plan plan = {.steps = settings->iterations};
    if (settings->schedule == NW_SCHEDULE_PAPER || settings->iterations <= 1)
        return plan;
    double points = (double)total_points, per_centroid = points / (double)centroids;
    int64_t spare = settings->iterations - 1;
    /* 1 at the paper's 100 iterations. Plain ones gain less and less, so it need not keep pace with them. */
    double effort = pow((double)spare / 99, 0.6);

    /* More points bear more steps: 16 and 6 at 24 points a centroid, 50 and 9 at 700. */
    double doublings = log2(fmin(per_centroid, 4 * AMPLE_PER_CENTROID));
    plan.settling = nw_min(spare, nw_max(2, llround(fmax(6, doublings - 0.5) * effort)));
    double roaming = fmax(0, 7 * doublings - 16) * effort;
    plan.roaming = (int64_t)fmin(roaming, (double)(spare - plan.settling) / LARGEST_ROAMING_SHARE);
    plan.steps = plan.roaming + plan.settling + 1;
    plan.per_centroid = per_centroid;
    plan.first_share =
        fmin(LARGEST_ROAMING_SHARE, fmax(FIRST_PER_CENTROID / per_centroid, LEAST_SAMPLE / points));
    plan.middle_share = fmin(LARGEST_ROAMING_SHARE, fmax(4 / sqrt(per_centroid), plan.first_share));
    plan.last_share = fmin(1, fmax(AMPLE_PER_CENTROID / per_centroid, AMPLE_SAMPLE / points));
    return plan;
}

static double between(double from, double to, double progress)
{
    return progress >= 1 ? to : from * pow(to / from, progress);
}

nw_kmeans_step nw_kmeans_step_at(const nw_kmeans_plan *plan, int64_t index)
{
    if (index >= plan->roaming + plan->settling)
        return (nw_kmeans_step){1, 1};
    double share = plan->last_share;
    if (index < plan->roaming)
        share = between(plan->first_share, plan->middle_share, (double)index / (double)plan->roaming);
    else if (plan->roaming > 0)
        share = between(plan->middle_share, share,
                        1.25 * (double)(index - plan->roaming + 1) / (double)plan->settling);
    /* Nearly all of the points cost nearly as much as all of them, and are noisier. */
    if (share > 0.7)
        return (nw_kmeans_step){1, FULL_RELAXATION};
    double trust = fmin(1, fmax(0, log2(share * plan->per_centroid / FIRST_PER_CENTROID) / 2));
    double relaxation = index < plan->roaming ? ROAMING_RELAXATION : SETTLING_RELAXATION;
    return (nw_kmeans_step){share, 1 + (relaxation - 1) * trust};
}

double nw_kmeans_passes(const nw_kmeans_settings *settings, int64_t total_points, int64_t centroids)
{
    nw_kmeans_plan plan = nw_kmeans_make_plan(settings, total_points, centroids);
    double passes = (double)(plan.steps - plan.roaming - plan.settling);
    for (int64_t index = 0; index < plan.roaming + plan.settling; index++)
        passes += nw_kmeans_step_at(&plan, index).share;
    if (settings->init == NW_INIT_KMEANS_PP)
        passes += 4 * fmin(1, (double)nw_kmeans_seed_points(centroids) / (double)total_points);
    return passes;
}

int64_t nw_kmeans_steps(const nw_kmeans_settings *settings, int64_t total_points, int64_t centroids)
{
    return nw_kmeans_make_plan(settings, total_points, centroids).steps;
}
